"""From readings to a belief: the state, the disturbance and the health of each sensor."""
