/* Runs the self-test on a bare Cortex-M4F, and reports what a step costs through semihosting. */
#include "koetc_selftest.c" /* for its recorded measurements */

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define CPACR REGISTER(0xE000ED88)
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define SYSTICK REGISTER(0xE000E018) /* counts down. With -icount, in proportion to the instructions */

enum { WRITE = 0x04, EXIT = 0x18, PAINTED_WORDS = 4096, PAINT = 0x5AC3A53C, CALIBRATION = 10000 };

static void host(uint32_t operation, uintptr_t argument)
{
    register uint32_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void report(const char *name, uint32_t value)
{
    char text[13] = "           \n";
    for (int place = 10; place == 10 || value; value /= 10)
        text[place--] = (char)('0' + value % 10);
    host(WRITE, (uintptr_t)name);
    host(WRITE, (uintptr_t)text);
}

static uint32_t ticks_since(uint32_t start) { return (start - SYSTICK) & 0xFFFFFF; }

static __attribute__((noinline)) void measure(void)
{
    static koetc_state state;
    static koetc_real u[KOETC_INPUTS];
    volatile uint32_t *stack;
    __asm__ volatile("mov %0, sp" : "=r"(stack));
    for (int word = 1; word <= PAINTED_WORDS; ++word)
        stack[-word] = PAINT;

    uint32_t most = 0, start;
    for (int step = 0; step < STEPS; ++step) {
        if (begins_a_run[step])
            koetc_init(&state);
        start = SYSTICK;
        koetc_step(&state, &measured[step * KOETC_MEASUREMENTS], NULL, u);
        const uint32_t taken = ticks_since(start);
        most = taken > most ? taken : most;
    }
    int used = PAINTED_WORDS;
    while (stack[-used] == PAINT)
        --used;

    uint32_t turns = CALIBRATION / 2;
    start = SYSTICK;
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(turns) : : "cc");
    report("instructions", most * (CALIBRATION / 10) / (ticks_since(start) / 10));
    report("stack", 4 * (uint32_t)used);
    report("state", sizeof state);
}

static void stop(void) { host(EXIT, 0x20026); }

void reset(void)
{
    CPACR |= 0xFu << 20; /* the floating-point unit */
    __asm__ volatile("dsb\n isb");
    SYSTICK_RELOAD = 0xFFFFFF;
    SYSTICK_CONTROL = 5;
    report("selftest", (uint32_t)koetc_selftest());
    measure();
    stop();
}

extern char stack_top[];
__attribute__((section(".vectors"), used)) static const struct {
    void *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, stop, stop}};
