/* A forced Duffing oscillator as an FMU, for model exchange and co-simulation. Define FMI as 2 or 3.
   Its co-simulation takes one RK4 step for each communication step, or with EULER one of Euler's.
   With WALL it rebounds at u = -0.5, under model exchange.
   The value references are the places in `enum`, and fmus.py has the model description. */
#include <stdlib.h>
#include <string.h>

enum { U, V, DU, DV, K, C, K3, U0, F, COPY, ACCELERATION, TIME, COUNT };
enum { OK = 0, ERROR = 3 };
typedef struct { double x[COUNT]; int is_initialised; } Model;

#define JOIN(version, name) fmi##version##name
#define NAMED(version, name) JOIN(version, name)
#define EXPORT(name) NAMED(FMI, name)

static void update(double *x) {
    x[DU] = x[V];
    x[DV] = x[ACCELERATION] = x[F] - x[C] * x[V] - x[K] * x[U] - x[K3] * x[U] * x[U] * x[U];
    x[COPY] = x[U];
}

int EXPORT(Reset)(Model *m) {
    memset(m, 0, sizeof *m);
    m->x[K] = 1, m->x[C] = 0.1, m->x[U0] = 1;
    return OK;
}

static Model *created(void) {
    Model *m = malloc(sizeof *m);
    EXPORT(Reset)(m);
    return m;
}

static int get(Model *m, const unsigned *references, size_t count, double *values) {
    update(m->x);
    for (size_t i = 0; i < count; i++) values[i] = m->x[references[i]];
    return OK;
}

static int set(Model *m, const unsigned *references, size_t count, const double *values) {
    for (size_t i = 0; i < count; i++) {
        if (m->is_initialised && references[i] != F) return ERROR; /* the parameters are fixed */
        m->x[references[i]] = values[i];
    }
    return OK;
}

static int step(Model *m, double h) {
    double *x = m->x, u = x[U], v = x[V], du = 0, dv = 0;
    const double weights[] = {1, 2, 2, 1}, next[] = {0.5, 0.5, 1, 0};
    for (int stage = 0; stage < 4; stage++) {
        update(x);
        du += weights[stage] * x[DU] / 6, dv += weights[stage] * x[DV] / 6;
#ifndef EULER
        x[U] = u + next[stage] * h * x[DU], x[V] = v + next[stage] * h * x[DV];
#endif
    }
    x[U] = u + h * du, x[V] = v + h * dv, x[TIME] += h;
    return OK;
}

static int derivatives(Model *m, double *rates) {
    update(m->x);
    rates[0] = m->x[DU], rates[1] = m->x[DV];
    return OK;
}

void EXPORT(FreeInstance)(Model *m) { free(m); }
int EXPORT(Terminate)(Model *m) { return OK; }
int EXPORT(EnterEventMode)(Model *m) { return OK; }
int EXPORT(EnterContinuousTimeMode)(Model *m) { return OK; }
int EXPORT(ExitInitializationMode)(Model *m) { return m->is_initialised = 1, m->x[U] = m->x[U0], m->x[K] < 0 ? ERROR : OK; }
int EXPORT(SetTime)(Model *m, double time) { return m->x[TIME] = time, OK; }
int EXPORT(SetContinuousStates)(Model *m, const double *x, size_t n) { return memcpy(m->x, x, 16), n == 2 ? OK : ERROR; }
int EXPORT(GetContinuousStates)(Model *m, double *x, size_t n) { return memcpy(x, m->x, 16), OK; }
int EXPORT(GetNominalsOfContinuousStates)(Model *m, double *x, size_t n) { return x[0] = x[1] = 1, OK; }
int EXPORT(GetEventIndicators)(Model *m, double *z, size_t n) { return n ? z[0] = m->x[U] + 0.5, OK : OK; }

static int event(Model *m) {
#ifdef WALL
    if (m->x[U] <= -0.5 && m->x[V] < 0) m->x[V] *= -0.8;
#endif
    return OK;
}

#if FMI == 2
Model *fmi2Instantiate() { return created(); }
int fmi2SetupExperiment() { return OK; }
int fmi2EnterInitializationMode(Model *m) { return OK; }
int fmi2GetReal(Model *m, const unsigned *r, size_t n, double *x) { return get(m, r, n, x); }
int fmi2SetReal(Model *m, const unsigned *r, size_t n, const double *x) { return set(m, r, n, x); }
int fmi2GetDerivatives(Model *m, double *rates, size_t n) { return derivatives(m, rates); }
int fmi2NewDiscreteStates(Model *m, char *information) { return memset(information, 0, 32), event(m); }
int fmi2CompletedIntegratorStep(Model *m, int _, int *event, int *end) { return *event = *end = 0, OK; }
int fmi2DoStep(Model *m, double time, double h, int _) { return step(m, h); }
#else
Model *fmi3InstantiateModelExchange() { return created(); }
Model *fmi3InstantiateCoSimulation() { return created(); }
int fmi3EnterInitializationMode() { return OK; }
int fmi3GetFloat64(Model *m, const unsigned *r, size_t n, double *x, size_t values) { return n == values ? get(m, r, n, x) : ERROR; }
int fmi3SetFloat64(Model *m, const unsigned *r, size_t n, const double *x, size_t values) { return n == values ? set(m, r, n, x) : ERROR; }
int fmi3GetContinuousStateDerivatives(Model *m, double *rates, size_t n) { return derivatives(m, rates); }
int fmi3UpdateDiscreteStates(Model *m, char *a, char *b, char *c, char *d, char *e, double *time) { return *a = *b = *c = *d = *e = 0, event(m); }
int fmi3CompletedIntegratorStep(Model *m, char _, char *event, char *end) { return *event = *end = 0, OK; }
int fmi3DoStep(Model *m, double time, double h, char _, char *event, char *end, char *early, double *reached) {
    return *event = *end = *early = 0, *reached = time + h, step(m, h);
}
#endif
