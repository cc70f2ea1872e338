"""Going on learning from the readings that the schedule asks for."""
