"""matRad workspaces, and pyRadPlan's export of them."""
