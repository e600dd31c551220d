// The tank's file of doubles: see tank.py.
#include <fcntl.h>
#include <sys/mman.h>

enum { READING, COMMANDED, ACTING, HEARTBEAT, ENABLE, MANUAL, FAULT, WRITES, CELLS };

static volatile double *cells_in(const char *path) {
  return mmap(0, CELLS * sizeof(double), PROT_READ | PROT_WRITE, MAP_SHARED, open(path, O_RDWR), 0);
}
