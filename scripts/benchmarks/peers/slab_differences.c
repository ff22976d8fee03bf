/* Niederer's slab by differences of eighth order on cell centres. slab_differences.py writes `react` and drives this.
 *
 * u is V less the potential of a cell at rest. In each row along x, only the points from `low` to `high` are advanced:
 * those ahead are at rest, and those behind can no longer influence the front. */
#include <math.h>
#include <stddef.h>

#define GHOSTS 4
#define LANES 16 /* `low` and `high` are multiples of this, so that no point is left to scalar code */
#define ROWS for (int z = 0, row = 0; z < g->nz; z++) for (int y = 0; y < g->ny; y++, row++)

typedef struct {
    int nx, ny, nz;
    int *low, *high;                                /* (nz, ny) */
    float *u, *stage, *earlier, *rate, *excited_at; /* (nz, ny, nx + 2 GHOSTS) */
    float *states;                                  /* (nz, ny, STATES, nx) */
    float weights[3];                               /* diffusivity / spacing^2 */
} Grid;

#define INLINE static inline __attribute__((always_inline))

/* To single precision. A call of the library's in each of sixty places would cost more than all the rest. */
INLINE float exponential(float x) {
    x = fminf(fmaxf(x, -80), 80);
    int k = (int)(x * 1.44269504f + 200.5f) - 200;
    float r = x - k * 0.69314718f;
    union { int bits; float value; } scale = {(k + 127) << 23};
    return scale.value * (1 + r * (1 + r * (0.5f + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r / 720))))));
}

INLINE float phi(float z) { return z > -0.02f ? 1 + z * (0.5f + z / 6) : (exponential(z) - 1) / z; }

#include "react.h"

static const float SECOND[] = {8.f / 5, -1.f / 5, 8.f / 315, -1.f / 560};

static int mirrored(int k, int n) { return k < 0 ? -1 - k : k >= n ? 2 * n - 1 - k : k; }

static size_t start(const Grid *g, int y, int z) {
    return ((size_t)mirrored(z, g->nz) * g->ny + mirrored(y, g->ny)) * (g->nx + 2 * GHOSTS) + GHOSTS;
}

/* to = u + step (diffusion of `from` + rate) */
static void diffuse(const Grid *g, const float *from, float *to, float step) {
    ROWS {
        if (g->low[row] == g->high[row]) continue;
        size_t at = start(g, y, z), beside[4][GHOSTS];
        for (int k = 1; k <= GHOSTS; k++) {
            beside[0][k - 1] = start(g, y - k, z);
            beside[1][k - 1] = start(g, y + k, z);
            beside[2][k - 1] = start(g, y, z - k);
            beside[3][k - 1] = start(g, y, z + k);
        }
#pragma omp simd
        for (int x = g->low[row]; x < g->high[row]; x++) {
            float sum = g->rate[at + x], twice = 2 * from[at + x];
#pragma GCC unroll 4
            for (int k = 0; k < GHOSTS; k++)
                sum += SECOND[k] * (g->weights[0] * (from[at + x - k - 1] + from[at + x + k + 1] - twice) +
                                        g->weights[1] * (from[beside[0][k] + x] + from[beside[1][k] + x] - twice) +
                                        g->weights[2] * (from[beside[2][k] + x] + from[beside[3][k] + x] - twice));
            to[at + x] = g->u[at + x] + step * sum;
        }
        for (int k = 0; k < GHOSTS; k++) {
            to[at - 1 - k] = to[at + k];
            to[at + g->nx + k] = to[at + g->nx - 1 - k];
        }
    }
}

/* `rest` holds V now, V half a step on, and its slope there. `corner` counts the stimulated points along each axis. */
void advance(const Grid *g, float step, int substeps, const float *rest, float stimulus, const int *corner) {
    ROWS {
        size_t at = start(g, y, z);
        react(g->low[row], g->high[row], g->nx, step, rest, g->u + at, g->earlier + at,
              g->states + (size_t)row * STATES * g->nx, g->rate + at);
        if (stimulus && y < corner[1] && z < corner[2])
            for (int x = 0; x < corner[0]; x++) g->rate[at + x] += stimulus;
    }
    for (int k = 0; k < substeps; k++) {
        diffuse(g, g->u, g->stage, step / substeps / 2);
        diffuse(g, g->stage, g->u, step / substeps);
    }
}

static int all_excited(const float *excited_at, float by) {
    for (int x = 0; x < LANES; x++)
        if (excited_at[x] == 0 || excited_at[x] >= by) return 0;
    return 1;
}

/* Wake the points near any that is `stirred` mV from rest, and freeze those excited more than `delay` ago. */
void move_band(const Grid *g, float time, float delay, float stirred, const float *resting_states) {
    ROWS {
        size_t at = start(g, y, z);
        int reach = 0;
        for (int x = g->low[row]; x < g->high[row]; x++) {
            if (fabsf(g->u[at + x]) > stirred) reach = x + 1 + GHOSTS;
            if (g->u[at + x] > 85 && g->excited_at[at + x] == 0) g->excited_at[at + x] = time;
        }
        reach = (reach + LANES - 1) / LANES * LANES;
        while (g->low[row] < g->high[row] && all_excited(g->excited_at + at + g->low[row], time - delay))
            g->low[row] += LANES;
        for (int k = -2 * GHOSTS; k < 2 * GHOSTS + 2 && reach; k++) {
            int along_y = k % 2 == 0, shift = (k - !along_y) / 2;
            int other = mirrored(z + !along_y * shift, g->nz) * g->ny + mirrored(y + along_y * shift, g->ny);
            for (int *high = g->high + other; *high < reach && *high < g->nx; ++*high)
                for (int s = 0; s < STATES; s++)
                    g->states[((size_t)other * STATES + s) * g->nx + *high] = resting_states[s];
        }
    }
}
