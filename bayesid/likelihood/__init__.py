"""The likelihood of many parameter sets at once. A set's value never depends on its neighbours."""
