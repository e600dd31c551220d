// The controller on an Arduino. The board needs the RAM that the export has printed.
// Fill in the three functions below, with values in the plant's own units.
// Until then every reading is missing, and nothing is written to a pin.
#include "controller.h"

#ifndef CONTROLLER_PERIOD
#define CONTROLLER_PERIOD 1.0  // seconds: it was not recorded, so set it to that of the data
#endif

controller_real readOutput(int output) {
  (void)output;
  return NAN;  // for example: analogRead(A0 + output) * 100.0 / 1023
}

// A measured disturbance; at the start, also the value that any other input has.
controller_real readInput(int input) {
  (void)input;
  return NAN;
}

void writeInput(int input, controller_real value) {
  (void)input, (void)value;  // for example: analogWrite(9 + input, 255 * value)
}

controller c;
controller_real y[CONTROLLER_OUTPUTS], setpoint[CONTROLLER_OUTPUTS], u[CONTROLLER_INPUTS];
const int measured[] = CONTROLLER_MEASURED;
const unsigned long period = 1000 * CONTROLLER_PERIOD + 0.5;  // milliseconds
unsigned long last, lastMicros;

void setup() {
  pinMode(LED_BUILTIN, OUTPUT);
  for (int i = 0; i < CONTROLLER_OUTPUTS; i++) setpoint[i] = y[i] = readOutput(i);  // stay here
  for (int j = 0; j < CONTROLLER_INPUTS; j++) u[j] = readInput(j);
  controller_init(&c, y, u);
  last = millis(), lastMicros = micros();
}

bool isDue() {
  if (period < 1000) {  // micros() is finer, but wraps within 72 minutes
    const unsigned long fine = 1e6 * (period < 1000 ? CONTROLLER_PERIOD : 0) + 0.5;
    return micros() - lastMicros >= fine && (lastMicros += fine, true);
  }
  return millis() - last >= period && (last += period, true);
}

void loop() {
  if (!isDue()) return;
  controller_real disturbance[CONTROLLER_DISTURBANCES + 1];
  for (int i = 0; i < CONTROLLER_OUTPUTS; i++) y[i] = readOutput(i);
  for (int n = 0; n < CONTROLLER_DISTURBANCES; n++) disturbance[n] = readInput(measured[n]);
  int status = controller_step(&c, y, setpoint, disturbance, u);
  for (int j = 0; j < CONTROLLER_INPUTS; j++) writeInput(j, u[j]);
  digitalWrite(LED_BUILTIN, status != 0);
}
