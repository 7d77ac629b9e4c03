"""What is known about users' Python: what a trace computes, and what tracing would lose.

``identity`` tells traces apart, ``effects`` watches a call, ``reach`` finds the state to watch,
and ``installed`` tells libraries from the user's own files.
"""
