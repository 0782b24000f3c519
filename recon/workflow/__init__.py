"""The verbs. Each module has a verb's `work`, and the Python function that gives its arguments to that.

The command line gives its words to the same `work`, so the two cannot differ.
"""
