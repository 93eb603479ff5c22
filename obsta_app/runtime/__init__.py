"""The base class of the controller's components, their shared context, and the task queue."""
