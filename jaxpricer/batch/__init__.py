"""Books times scenarios, on local devices or a cluster."""
