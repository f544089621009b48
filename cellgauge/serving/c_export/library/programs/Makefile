# make            builds `replay` for this computer:  ./replay < log.csv > estimates.csv
# make check      runs the self-test on this computer
# make size       links the gauge alone for a Cortex-M4F, and prints its size
# make emulate    runs the self-test on an emulated Cortex-M4F
#
# Your firmware needs cg_*.c, cellgauge_bundle.c and their headers. It calls what cellgauge.h declares.

CFLAGS ?= -O2
STRICT := -std=c99 -Wall -Wextra -Wpedantic -Wconversion -Wdouble-promotion

GAUGE := $(sort $(wildcard cg_*.c)) cellgauge_bundle.c
SELFTEST := selftest_main.c selftest.c selftest_vectors.c
HEADERS := $(wildcard *.h)
API := cellgauge_bundle cellgauge_init cellgauge_step cellgauge_save cellgauge_restore

CROSS ?= arm-none-eabi-
ARM_CFLAGS ?= -Os -flto
ARM := $(CROSS)gcc $(STRICT) $(ARM_CFLAGS) -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard \
	-fno-math-errno -ffunction-sections -fdata-sections -Wl,--gc-sections -nostartfiles --specs=nano.specs \
	-T cortex_m4f.ld
QEMU ?= qemu-system-arm -machine mps2-an386 -display none -monitor none -serial null -semihosting

# Another program can be emulated in place of the self-test: make emulate PROGRAM=mine.c
PROGRAM ?= $(SELFTEST)

.PHONY: check size emulate clean emulated.elf

replay: replay.c $(GAUGE) $(HEADERS)
	$(CC) $(STRICT) $(CFLAGS) $(LDFLAGS) -o $@ replay.c $(GAUGE) -lm

selftest: $(SELFTEST) $(GAUGE) $(HEADERS)
	$(CC) $(STRICT) $(CFLAGS) $(LDFLAGS) -o $@ $(SELFTEST) $(GAUGE) -lm

check: selftest
	./selftest

gauge.elf: $(GAUGE) $(HEADERS) cortex_m4f.ld
	$(ARM) -e cellgauge_step $(addprefix -u ,$(API)) -o $@ $(GAUGE) -lm

size: gauge.elf
	$(CROSS)size $<

emulated.elf:
	$(ARM) --specs=rdimon.specs -I. -o $@ cortex_m4f.c $(PROGRAM) $(GAUGE) -lm

emulate: emulated.elf
	$(QEMU) $(QEMU_FLAGS) -kernel $<

clean:
	rm -f replay selftest gauge.elf emulated.elf
