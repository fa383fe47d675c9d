/* Shared memory has no descriptor to sleep on, so ranks of one host wake each other through a socket. */
#pragma once
#include <stdbool.h>

/* False if this rank has no neighbours to share memory with. */
bool open_bell(void);
/* Wake every rank that listens: this one may have sent something. */
void ring_bell(void);
/* Ask to be woken. Returns the descriptor to sleep on, or -1. */
int listen_for_bell(void);
void stop_listening(bool it_rang);
void close_bell(void);
