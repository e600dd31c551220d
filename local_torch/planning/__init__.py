"""The parts of an explorer: its data, the plan under way, and the making of the next one."""
