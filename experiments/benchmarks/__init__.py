"""Speed and memory, on a CPU and on a GPU."""
