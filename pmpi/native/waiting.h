#pragma once

/* Turns cooperative waiting on if a file named `cooperative` lies beside the library. */
void start_cooperating_if_asked(void);
