"""The service: one leader drives the scheduler and the agents, and every server answers the API."""
