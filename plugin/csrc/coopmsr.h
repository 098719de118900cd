#ifndef COOPMSR_H
#define COOPMSR_H

#include <stddef.h>
#include <stdint.h>

#include "api.h"

#endif
