"""The control of a solve: which method works next, from which starts, and when to stop."""
