"""`MCPLayer`: from a call's arguments to its solution."""
