/* Finds the real functions, and points calls at ours without exporting them. */
#pragma once

#define EXPORT __attribute__((visibility("default")))

struct hook {
    const char *name;
    void *replacement;
};

/* The function that the program would have reached without us, or null. */
void *find_real(const char *name);

/* Send the loaded objects' calls of each hook to its replacement, if the real function exists.
 * The list ends with a null name. */
void relink(const struct hook *hooks);
