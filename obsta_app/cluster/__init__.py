"""Several controllers for one network: a leader, elected through etcd, and standbys."""
