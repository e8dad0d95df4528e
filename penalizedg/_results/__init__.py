"""The public results. A method checks its arguments, calls one function and wraps the answer."""
