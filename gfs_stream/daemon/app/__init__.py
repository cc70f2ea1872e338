"""The parts put together. Only this layer has a clock, a thread or an event loop of its own."""
