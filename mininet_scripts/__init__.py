"""An isolated Mininet lab for OBSTA: the interactive shell, the demo and the testbed experiment."""
