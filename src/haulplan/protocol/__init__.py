"""The messages that cross the HTTP API, shared by the server, the client and the agents."""
