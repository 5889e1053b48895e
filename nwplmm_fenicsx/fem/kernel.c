/* Integrals of the nonlinearity over this rank's cells, in blocks that stay in the cache.
 *
 * kernel.py fills in the body of `nonlinearity`, and defines the sizes POINTS, DOFS and JACOBIANS
 * (each per cell), CELLS (per block) and DATA, and the flag CLOSED_FORM.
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

#define BLOCK (CELLS * POINTS)
#define EACH_POINT(p) _Pragma("omp simd") for (int p = 0; p < n; p++)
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

INLINE double short_dot(int n, const double *restrict a, const double *restrict b) {
  double sum = 0;
  _Pragma("omp simd reduction(+ : sum)") for (int p = 0; p < n; p++) sum += a[p] * b[p];
  return sum;
}

/* Four sums side by side, since each addition would otherwise wait for the last. */
static double dot(int n, const double *restrict a, const double *restrict b) {
  const int m = n / 4;
  double s0 = 0, s1 = 0, s2 = 0, s3 = 0;
  _Pragma("omp simd reduction(+ : s0, s1, s2, s3)") for (int p = 0; p < m; p++) {
    s0 += a[p] * b[p];
    s1 += a[p + m] * b[p + m];
    s2 += a[p + 2 * m] * b[p + 2 * m];
    s3 += a[p + 3 * m] * b[p + 3 * m];
  }
  return s0 + s1 + s2 + s3 + short_dot(n - 4 * m, a + 4 * m, b + 4 * m);
}

/* The values of a finite element function at all quadrature points. */
void sample(const Setting *s, const double *x, double *values) {
  EACH_BLOCK(first) interpolate(s, first, x, values + first * POINTS);
}

/* With u = sum c_i b_i: the integrals of F(u), f(u) b_i and f'(u) b_i b_j, in this order.
 * The b_i are samples if `sampled`, else coefficients. `scratch` holds m blocks. */
void expand(const Setting *s, int m, const double *const *basis, int sampled,
            const double *c, double *scratch, double *out) {
  const Data d = data_of(s);
  double w[BLOCK], u[BLOCK], F[BLOCK], f[BLOCK], df[BLOCK];
  const double *b[m];
  long double sums[1 + m + m * m]; /* so that rounding does not grow with the mesh */
  for (int k = 0; k < 1 + m + m * m; k++) sums[k] = 0;
  EACH_BLOCK(first) {
    const int n = cells_in_block(s, first) * POINTS;
    const int64_t offset = first * POINTS;
    weigh(s, first, w);
    EACH_POINT(p) u[p] = 0;
    for (int i = 0; i < m; i++) {
      if (!sampled) interpolate(s, first, basis[i], scratch + i * BLOCK);
      const double *values = b[i] = sampled ? basis[i] + offset : scratch + i * BLOCK;
      EACH_POINT(p) u[p] += c[i] * values[p];
    }
    for (int p = 0; p < n; p++) {
      const Terms t = terms(d, offset + p, u[p]);
      F[p] = t.F + t.linear * u[p] * u[p] / 2;
      f[p] = w[p] * (t.f + t.linear * u[p]);
      df[p] = w[p] * (t.df + t.linear);
    }
    for (int k = 0; !CLOSED_FORM && k < s->nodes; k++) {
      const double node = s->rule[2 * k], weight = s->rule[2 * k + 1];
      for (int p = 0; p < n; p++) F[p] += weight * u[p] * terms(d, offset + p, node * u[p]).f;
    }
    sums[0] += dot(n, w, F);
    for (int i = 0; i < m; i++) {
      const double *values = b[i];
      sums[1 + i] += dot(n, f, values);
      EACH_POINT(p) F[p] = df[p] * values[p];
      for (int j = 0; j <= i; j++) sums[1 + m + i * m + j] += dot(n, F, b[j]);
    }
  }
  for (int k = 0; k <= m; k++) out[k] = sums[k];
  for (int i = 0; i < m; i++)
    for (int j = 0; j <= i; j++)
      out[1 + m + i * m + j] = out[1 + m + j * m + i] = sums[1 + m + i * m + j];
}

/* Adds to `out` the integrals of f(u), or of f'(u) z if z is given, times each basis function. */
void load(const Setting *s, const double *x, const double *z, double *restrict out) {
  const Data d = data_of(s);
  double w[BLOCK], u[BLOCK], along[BLOCK];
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
    for (int c = 0; c < cells; c++)
      for (int j = 0; j < DOFS; j++) {
        const double *values = w + c * POINTS, *shape = s->table + j * POINTS;
        const double share = POINTS > 1 ? short_dot(POINTS, values, shape) : *values * *shape;
        out[s->dofs[(first + c) * DOFS + j]] += share;
      }
  }
}
