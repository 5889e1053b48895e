/* Integrals of the nonlinearity over this rank's cells, in blocks that stay in the cache.
 *
 * kernel.py fills in the body of `nonlinearity`, and defines the sizes POINTS, DOFS and JACOBIANS
 * (each per cell), CELLS (per block), PADDING and DATA, and the flag CLOSED_FORM.
 */

#include <math.h>
#include <stdint.h>

#ifdef VECTOR_MATH /* glibc declares its vector functions only under -ffast-math */
#define VECTOR __attribute__((simd("notinbranch"), const))
VECTOR double exp(double), log(double), sin(double), cos(double), pow(double, double);
#endif

typedef struct {
  int64_t cells, nodes;
  double lowest;
  const int32_t *dofs;
  const double *table, *weights, *jacobians, *rule;
  const double *const *data;
} Setting;

/* Passed by value, so that the compiler knows that no store changes it. */
typedef struct {
  double lowest;
  const double *restrict at[DATA + 1];
} Data;

typedef struct {
  double F, f, df, linear;
} Terms;

#define INLINE static inline __attribute__((always_inline))

INLINE Terms nonlinearity(Data d, int64_t p, double u) {
  /* GENERATED */
  return (Terms){F, f, df, linear};
}

INLINE Data data_of(const Setting *s) {
  Data d = {s->lowest};
  for (int k = 0; k < DATA; k++) d.at[k] = s->data[k];
  return d;
}

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define ALIGNED __attribute__((aligned(64)))
#define PADDED(n) (((n) + PADDING - 1) / PADDING * PADDING)
#define BLOCK PADDED(CELLS * POINTS)
#define EACH_POINT(p) for (int p = 0; p < n; p++)
#define EACH_BLOCK(first) for (int64_t first = 0; first < s->cells; first += CELLS)

static int cells_in_block(const Setting *s, int64_t first) {
  return s->cells - first < CELLS ? s->cells - first : CELLS;
}

static void interpolate(const Setting *s, int64_t first, const double *restrict x,
                        double *restrict values) {
  const double *restrict table = s->table;
  const int cells = cells_in_block(s, first);
  for (int c = 0; c < cells; c++) {
    const int32_t *dofs = s->dofs + (first + c) * DOFS;
    double sum[POINTS] = {0};
    for (int j = 0; j < DOFS; j++) {
      const double coefficient = x[dofs[j]];
      _Pragma("omp simd") for (int q = 0; q < POINTS; q++)
        sum[q] += coefficient * table[j * POINTS + q];
    }
    for (int q = 0; q < POINTS; q++) values[c * POINTS + q] = sum[q];
  }
}

static void weigh(const Setting *s, int64_t first, double *restrict w) {
  const double *restrict jacobians = s->jacobians + first * JACOBIANS;
  const double *restrict weights = s->weights;
  const int cells = cells_in_block(s, first);
  for (int c = 0; c < cells; c++)
    for (int q = 0; q < POINTS; q++)
      w[c * POINTS + q] = weights[q] * jacobians[c * JACOBIANS + (JACOBIANS > 1 ? q : 0)];
}

/* Below `lowest`, where f is undefined, it is continued by zero. */
INLINE Terms terms(Data d, int64_t p, double u) {
  const int below = u < d.lowest;
  Terms t = nonlinearity(d, p, below ? d.lowest : u);
  t.f = below ? 0 : t.f;
  /* f' may be infinite at 0, but u is exactly 0 only where the boundary holds it there. */
  t.df = (below | ((u == 0) & (t.df - t.df != 0))) ? 0 : t.df;
  return t;
}

/* Adds a dot product to `sum`. It has four sums, since each addition waits for the last. */
INLINE void add_dot(Lanes *sum, int n, const double *a, const double *b) {
  const Lanes *x = (const Lanes *)a, *y = (const Lanes *)b;
  Lanes parts[4] = {0};
  for (int p = 0; p < n / LANES; p += 4)
    for (int k = 0; k < 4; k++) parts[k] += x[p + k] * y[p + k];
  *sum += (parts[0] + parts[1]) + (parts[2] + parts[3]);
}

static double total(const Lanes *lanes) {
  double sum = 0;
  for (int k = 0; k < LANES; k++) sum += (*lanes)[k];
  return sum;
}

/* The values of a finite element function at all quadrature points. */
void sample(const Setting *s, const double *x, double *values) {
  EACH_BLOCK(first) interpolate(s, first, x, values + first * POINTS);
}

/* With u = sum c_i b_i: the integrals of F(u), f(u) b_i and f'(u) b_i b_j, in this order.
 * The b_i are samples followed by PADDING zeros if `sampled`, and else coefficients.
 * `scratch` holds m blocks. */
void expand(const Setting *s, int m, const double *const *basis, int sampled, const double *c,
            double *scratch, double *out) {
  const Data d = data_of(s);
  ALIGNED double w[BLOCK], u[BLOCK], F[BLOCK], f[BLOCK], df[BLOCK];
  const double *b[m];
  Lanes sums[1 + m + m * m];
  for (int k = 0; k < 1 + m + m * m; k++) sums[k] = (Lanes){0};
  EACH_BLOCK(first) {
    const int n = cells_in_block(s, first) * POINTS, padded = PADDED(n);
    const int64_t offset = first * POINTS;
    weigh(s, first, w);
    for (int i = 0; i < m; i++) {
      if (!sampled) {
        interpolate(s, first, basis[i], scratch + i * BLOCK);
        for (int p = n; p < padded; p++) scratch[i * BLOCK + p] = 0;
      }
      const double *values = b[i] = sampled ? basis[i] + offset : scratch + i * BLOCK;
      const double factor = c[i];
      if (i == 0) EACH_POINT(p) u[p] = factor * values[p];
      if (i > 0) EACH_POINT(p) u[p] += factor * values[p];
    }
    EACH_POINT(p) {
      const Terms t = terms(d, offset + p, u[p]);
      F[p] = t.F + t.linear * u[p] * u[p] / 2;
      f[p] = w[p] * (t.f + t.linear * u[p]);
      df[p] = w[p] * (t.df + t.linear);
    }
    for (int k = 0; !CLOSED_FORM && k < s->nodes; k++) {
      const double node = s->rule[2 * k], weight = s->rule[2 * k + 1];
      EACH_POINT(p) F[p] += weight * u[p] * terms(d, offset + p, node * u[p]).f;
    }
    for (int p = n; p < padded; p++) w[p] = F[p] = f[p] = 0;
    add_dot(&sums[0], padded, w, F);
    for (int i = 0; i < m; i++) {
      const double *values = b[i];
      add_dot(&sums[1 + i], padded, f, values);
      EACH_POINT(p) F[p] = df[p] * values[p];
      for (int j = 0; j <= i; j++) add_dot(&sums[1 + m + i * m + j], padded, F, b[j]);
    }
  }
  for (int k = 0; k <= m; k++) out[k] = total(&sums[k]);
  for (int i = 0; i < m; i++)
    for (int j = 0; j <= i; j++)
      out[1 + m + i * m + j] = out[1 + m + j * m + i] = total(&sums[1 + m + i * m + j]);
}

/* Adds to `out` the integrals of f(u), or of f'(u) z if z is given, times each basis function. */
void load(const Setting *s, const double *x, const double *z, double *restrict out) {
  const Data d = data_of(s);
  ALIGNED double w[BLOCK], u[BLOCK], along[BLOCK], by_point[POINTS][DOFS];
  for (int q = 0; q < POINTS; q++)
    for (int j = 0; j < DOFS; j++) by_point[q][j] = s->table[j * POINTS + q];
  EACH_BLOCK(first) {
    const int cells = cells_in_block(s, first), n = cells * POINTS;
    weigh(s, first, w);
    interpolate(s, first, x, u);
    if (z) {
      interpolate(s, first, z, along);
      for (int p = 0; p < n; p++) {
        const Terms t = terms(d, first * POINTS + p, u[p]);
        w[p] *= (t.df + t.linear) * along[p];
      }
    } else {
      for (int p = 0; p < n; p++) {
        const Terms t = terms(d, first * POINTS + p, u[p]);
        w[p] *= t.f + t.linear * u[p];
      }
    }
    for (int c = 0; c < cells; c++) {
      double shares[DOFS] = {0};
      for (int q = 0; q < POINTS; q++)
        for (int j = 0; j < DOFS; j++) shares[j] += w[c * POINTS + q] * by_point[q][j];
      for (int j = 0; j < DOFS; j++) out[s->dofs[(first + c) * DOFS + j]] += shares[j];
    }
  }
}
