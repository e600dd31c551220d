"""Real plants, over OPC UA, Modbus or a serial line."""
