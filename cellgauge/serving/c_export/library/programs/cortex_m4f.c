/* Start-up for a Cortex-M4F whose console is a debugger or an emulator, through newlib's semihosting. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

/* From cortex_m4f.ld. */
extern uint32_t data_image[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];

extern void initialise_monitor_handles(void);
extern int main(void);
void reset(void);

#define COPROCESSOR_ACCESS (*(volatile uint32_t *)0xE000ED88u)
#define FPU_FULL_ACCESS (0xFu << 20)

void reset(void)
{
    COPROCESSOR_ACCESS |= FPU_FULL_ACCESS;
    __asm__ volatile("dsb\n\tisb" ::: "memory");
    const uint32_t *image = data_image;
    for (uint32_t *word = data_start; word < data_end; word++) {
        *word = *image++;
    }
    for (uint32_t *word = bss_start; word < bss_end; word++) {
        *word = 0;
    }
    initialise_monitor_handles();
    const int status = main();
    fflush(NULL);
    _Exit(status);
}

static void fault(void)
{
    fputs("The processor faulted.\n", stderr);
    _Exit(EXIT_FAILURE);
}

/* No interrupt is enabled, and every other fault escalates to the hard fault. */
__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*reset)(void), (*non_maskable)(void), (*hard_fault)(void);
} vectors = {stack_top, reset, fault, fault};
