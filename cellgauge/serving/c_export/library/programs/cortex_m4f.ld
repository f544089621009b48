/* A Cortex-M4F with flash at 0 and RAM at 0x20000000, as on QEMU's mps2-an386. Change MEMORY for another board. */
MEMORY
{
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 512K
    RAM (rw) : ORIGIN = 0x20000000, LENGTH = 64K
}

ENTRY(reset)

SECTIONS
{
    .text : {
        KEEP(*(.vectors))
        *(.text*)
        *(.rodata*)
    } > FLASH

    .ARM.exidx : { *(.ARM.exidx*) } > FLASH

    .data : ALIGN(8) {
        data_start = .;
        *(.data*)
        . = ALIGN(4);
        data_end = .;
    } > RAM AT > FLASH
    data_image = LOADADDR(.data);

    .bss (NOLOAD) : ALIGN(8) {
        bss_start = .;
        *(.bss*)
        *(COMMON)
        . = ALIGN(8);
        bss_end = .;
    } > RAM

    end = bss_end; /* printf's heap starts here; the gauge has none */
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}
