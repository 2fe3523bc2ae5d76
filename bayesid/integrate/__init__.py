"""Which scheme a model gets, and how long its steps are before any likelihood has tested them."""
