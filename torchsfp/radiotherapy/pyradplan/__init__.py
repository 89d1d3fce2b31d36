"""pyRadPlan as a dose engine and as a host. It is an optional extra, and loads on first use."""
