"""Between the scheduler and the agents: plans become orders, and reports become progress. No I/O."""
