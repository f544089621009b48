/* Run a log through the gauge on the host: CSV in, and the columns of `cellgauge estimate` out. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cellgauge.h"

#define INPUT_HEADER "time_s,current_a,voltage_v,temperature_c"
#define OUTPUT_HEADER                                                                                                  \
    "time_s,soc,soc_std,soh,soh_low,soh_high,soh_class,discharge_limit_w,charge_limit_w,flags,soh_measured"
#define USAGE                                                                                                          \
    "Usage: replay [--initial-soc X] [--initial-soc-std X] [--initial-soh X] [--initial-soh-std X] [--horizon S]"      \
    " < LOG.csv\nThe log's header is " INPUT_HEADER ", and an empty field is a missing reading.\n"

enum { TIME, CURRENT, VOLTAGE, TEMPERATURE, COLUMNS };
enum { LONGEST_LINE = 1024, MISTAKE = 2 };

static void refuse_line(long number, const char *problem)
{
    fprintf(stderr, "Error: line %ld of the log %s.\n", number, problem);
    exit(MISTAKE);
}

static float *option_named(cellgauge_options *options, const char *name)
{
    const struct {
        const char *name;
        float *value;
    } known[] = {
        {"--initial-soc", &options->initial_soc}, {"--initial-soc-std", &options->initial_soc_std},
        {"--initial-soh", &options->initial_soh}, {"--initial-soh-std", &options->initial_soh_std},
        {"--horizon", &options->horizon_s},
    };
    for (size_t index = 0; index < sizeof known / sizeof known[0]; index++) {
        if (strcmp(name, known[index].name) == 0) {
            return known[index].value;
        }
    }
    return NULL;
}

static bool parse_options(int count, char **arguments, cellgauge_options *options)
{
    for (int index = 1; index < count; index += 2) {
        float *value = option_named(options, arguments[index]);
        char *end;
        if (value == NULL || index + 1 == count) {
            return false;
        }
        *value = strtof(arguments[index + 1], &end);
        if (end == arguments[index + 1] || *end != '\0' || isnan(*value)) {
            return false;
        }
    }
    return true;
}

/* Read a line without its ending. Return false at the end of the input. */
static bool read_line(char line[LONGEST_LINE], long number)
{
    if (fgets(line, LONGEST_LINE, stdin) == NULL) {
        return false;
    }
    if (strchr(line, '\n') == NULL && !feof(stdin)) {
        refuse_line(number, "is too long, or is not text. Give plain CSV");
    }
    line[strcspn(line, "\r\n")] = '\0';
    return true;
}

/* Spreadsheets put a byte order mark before the header, and some writers quote its names. */
static bool is_header(const char *line)
{
    const char *expected = INPUT_HEADER;
    for (line += strncmp(line, "\xEF\xBB\xBF", 3) == 0 ? 3 : 0; *line != '\0'; line++) {
        if (*line == *expected) {
            expected++;
        } else if (*line != '"' && *line != ' ') {
            return false;
        }
    }
    return *expected == '\0';
}

static void parse_row(const char *line, long number, double values[COLUMNS])
{
    for (int column = 0; column < COLUMNS; column++) {
        char *end;
        const double value = strtod(line, &end);
        values[column] = end == line ? (double)NAN : value;
        line = end + strspn(end, " \t");
        if (*line++ != (column + 1 < COLUMNS ? ',' : '\0')) {
            refuse_line(number, "is not four numbers with commas between. Leave a missing reading empty");
        }
    }
}

/* What the sample's types cannot hold is no believable reading either, but nor is it a missing one. */
static float reading_of(double value)
{
    return fabs(value) > 1e30 ? INFINITY : (float)value;
}

static cellgauge_sample sample_of(const double values[COLUMNS])
{
    return (cellgauge_sample){
        .time_ms = fabs(values[TIME]) < 9e15 ? llround(1000.0 * values[TIME]) : CELLGAUGE_NO_TIME,
        .current_a = reading_of(values[CURRENT]),
        .voltage_v = reading_of(values[VOLTAGE]),
        .temperature_c = reading_of(values[TEMPERATURE]),
    };
}

/* The time is repeated as the log wrote it. */
static void print_row(const char *line, const cellgauge_estimate *now)
{
    static const char *const flag_names[] = {"bad_sample", "gap", "out_of_range", "sensor_stuck"};
    const char *separator = "";
    printf("%.*s,%.7g,%.7g,%.7g,%.7g,%.7g,%d,%.7g,%.7g,", (int)strcspn(line, ","), line, (double)now->soc,
           (double)now->soc_std, (double)now->soh, (double)now->soh_low, (double)now->soh_high, now->soh_class,
           (double)now->discharge_limit_w, (double)now->charge_limit_w);
    for (size_t bit = 0; bit < sizeof flag_names / sizeof flag_names[0]; bit++) {
        if ((now->flags & (1u << bit)) != 0u) {
            printf("%s%s", separator, flag_names[bit]);
            separator = "|";
        }
    }
    puts(now->soh_measured ? ",true" : ",false");
}

static void replay(cellgauge_state *state)
{
    char line[LONGEST_LINE];
    if (!read_line(line, 1) || !is_header(line)) {
        refuse_line(1, "is not the header. Begin with " INPUT_HEADER);
    }
    puts(OUTPUT_HEADER);
    for (long number = 2; read_line(line, number); number++) {
        if (line[0] != '\0') {
            double values[COLUMNS];
            parse_row(line, number, values);
            const cellgauge_sample sample = sample_of(values);
            const cellgauge_estimate now = cellgauge_step(state, &cellgauge_bundle, &sample);
            print_row(line, &now);
        }
    }
}

int main(int count, char **arguments)
{
    cellgauge_options options = CELLGAUGE_DEFAULT_OPTIONS;
    cellgauge_state state;
    if (count == 2 && strcmp(arguments[1], "--help") == 0) {
        fputs(USAGE, stdout);
        return 0;
    }
    if (!parse_options(count, arguments, &options)) {
        fputs(USAGE, stderr);
        return MISTAKE;
    }
    if (cellgauge_init(&state, &cellgauge_bundle, &options) != CELLGAUGE_OK) {
        fputs("Error: an option is out of range. Give fractions, not percent, and a horizon of 0.1 to 3600.\n", stderr);
        return MISTAKE;
    }
    replay(&state);
    if (ferror(stdin) || fflush(stdout) != 0 || ferror(stdout)) {
        perror("Error: the log could not be read, or the estimates written");
        return 1;
    }
    return 0;
}
