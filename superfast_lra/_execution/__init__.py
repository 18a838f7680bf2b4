"""One sweep of a kernel over blocks, on threads or a cluster, within the memory and the bytes allowed."""
