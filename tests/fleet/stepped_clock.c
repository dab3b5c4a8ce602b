/* Preloaded into a process: its wall clock is off by as many hours as the link $CLOCK_LINK spells. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

static long offset_s(void) {
    char hours[32] = {0};
    return readlink(getenv("CLOCK_LINK"), hours, sizeof hours - 1) > 0 ? 3600 * atol(hours) : 0;
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    int result = syscall(SYS_clock_gettime, clock, now);
    if (clock == CLOCK_REALTIME) now->tv_sec += offset_s();
    return result;
}

int gettimeofday(struct timeval *now, void *zone) {
    int result = syscall(SYS_gettimeofday, now, zone);
    now->tv_sec += offset_s();
    return result;
}
