"""One plan of steps for a record, from its rows, its breaks, its events and the longest step."""
