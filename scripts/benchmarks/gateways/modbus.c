// The tank through libmodbus: modbus CELLS PORT
#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cells.h"

int main(int count, char **arguments) {
  volatile double *cells = cells_in(arguments[1]);
  modbus_t *server = modbus_new_tcp("127.0.0.1", atoi(arguments[2]));
  modbus_mapping_t *tables = modbus_mapping_new(1, 1, 4, 4);
  int listener = modbus_tcp_listen(server, 8), size;
  uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
  puts("ready");
  fflush(stdout);
  while (modbus_tcp_accept(server, &listener) >= 0) {
    while ((size = modbus_receive(server, request)) > 0) {
      float reading = cells[READING];
      uint32_t bits;
      memcpy(&bits, &reading, sizeof bits);
      tables->tab_input_registers[0] = bits >> 16;
      tables->tab_input_registers[1] = bits;
      tables->tab_input_registers[2] = 1e4 * cells[ACTING] + 0.5;
      tables->tab_input_bits[0] = cells[ENABLE];
      modbus_reply(server, request, size, tables);
      int function = request[modbus_get_header_length(server)];
      if (function == 5) cells[HEARTBEAT] = tables->tab_bits[0];
      if (function == 6) cells[COMMANDED] = 1e-4 * tables->tab_registers[0];
      cells[WRITES] += function > 4;
    }
    modbus_close(server);
  }
  return 1;
}
