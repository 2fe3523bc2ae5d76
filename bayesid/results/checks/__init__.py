"""Whether a posterior is to be trusted. Each check gives findings in plain words."""
