// An ATmega328P under simavr, wired to the tank and to a terminal: board CELLS TERMINAL FIRMWARE
#include <simavr/avr_adc.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include "cells.h"

enum { HERTZ = 4000000, MILLIVOLTS = 5000, PORTB = 0x25, TCCR1A = 0x80, OCR1A = 0x88 };
static int terminal, is_full;

static void send(avr_irq_t *irq, uint32_t byte, void *unused) { (void)!write(terminal, &byte, 1); }
static void flow(avr_irq_t *irq, uint32_t value, void *full) { is_full = full != NULL; }

static double seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

int main(int count, char **arguments) {
  volatile double *cells = cells_in(arguments[1]);
  terminal = open(arguments[2], O_RDWR | O_NOCTTY | O_NONBLOCK);
  static elf_firmware_t firmware;
  avr_t *avr = avr_make_mcu_by_name("atmega328p");
  if (elf_read_firmware(arguments[3], &firmware) || avr_init(avr)) return 1;
  firmware.frequency = HERTZ;
  avr_load_firmware(avr, &firmware);
  avr->vcc = avr->avcc = avr->aref = MILLIVOLTS;

  uint32_t no_flags = 0;
  avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &no_flags);
  avr_irq_t *uart = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), 0);
  avr_irq_t *adc = avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, 0);
  avr_irq_register_notify(uart + UART_IRQ_OUTPUT, send, NULL);
  avr_irq_register_notify(uart + UART_IRQ_OUT_XON, flow, NULL);
  avr_irq_register_notify(uart + UART_IRQ_OUT_XOFF, flow, uart);
  puts("ready");
  fflush(stdout);

  for (double began = seconds();;) {
    uint8_t byte;
    while (!is_full && read(terminal, &byte, 1) == 1) avr_raise_irq(uart + UART_IRQ_INPUT, byte);
    avr_raise_irq(adc + ADC_IRQ_ADC0, MILLIVOLTS * cells[READING]);
    avr_raise_irq(adc + ADC_IRQ_ADC1, MILLIVOLTS * cells[MANUAL]);
    avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ('D'), 2), cells[ENABLE]);
    for (avr_cycle_count_t end = avr->cycle + HERTZ / 1000; avr->cycle < end;) avr_run(avr);
    int is_modulated = avr->data[TCCR1A] & 0x80;
    cells[COMMANDED] = is_modulated ? avr->data[OCR1A] / 255.0 : (avr->data[PORTB] & 2) != 0;
    cells[HEARTBEAT] = avr->cycle;  // while it runs, the sketch's own watchdog is the only one
    double ahead = (double)avr->cycle / HERTZ - (seconds() - began);
    if (ahead > 0) usleep(1e6 * ahead);
    if (ahead < -0.1) began -= ahead;
  }
}
