/* Integrals of a density over some cells or facets, in blocks that stay in the cache.
 *
 * The density depends on FIELDS numbers at each point: values or derivatives of u's components.
 * Within a block, arrays run over fields, then points, and last over cells, which fill the
 * processor's vector lanes whatever the element and the rule.
 *
 * kernel.py fills in the body of `density`, and defines FIELDS, the sizes POINTS, DOFS and
 * JACOBIANS (each per cell), CELLS (per block) and DATA, and the flag CLOSED_FORM. It also defines
 * EACH_FIELD and EACH_PAIR, which repeat a statement for each field a, or pair a and b. With loops
 * in their place, GCC fails to vectorize the loop around them.
 */

#include <math.h>
#include <stdint.h>

#ifdef VECTOR_MATH /* glibc declares its vector functions only under -ffast-math */
#define VECTOR __attribute__((simd("notinbranch"), const))
VECTOR double exp(double), log(double), sin(double), cos(double), pow(double, double);
#endif

/* What all functions need: the cells, their quadrature rule, the coefficients (`data`), and the
 * `rule` with `nodes` rows by which f is integrated if F has no closed form. */
typedef struct {
  int64_t cells, nodes;
  double lowest;
  const int32_t *const *dofs;
  const double *tables, *weights, *jacobians, *rule;
  const double *const *data;
} Setting;

/* The coefficients. They are passed by value, so the compiler knows that no store changes them. */
typedef struct {
  double lowest;
  const double *restrict at[DATA + 1];
} Data;

typedef struct {
  double F, linear, f[FIELDS], df[FIELDS][FIELDS];
} Terms;

#define INLINE static inline __attribute__((always_inline))

INLINE Terms density(Data d, int64_t cell, int64_t point, const double *u) {
  Terms t;
  /* GENERATED */
  return t;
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

#define BLOCK (POINTS * CELLS)
#define ALL (FIELDS * BLOCK)
/* Overflowing the stack kills the process, so only work arrays of at most 64 KiB go there. */
#if ALL <= 8192 && DOFS * CELLS <= 8192
#define WORK __attribute__((aligned(64)))
#else
#define WORK static _Thread_local __attribute__((aligned(64)))
#endif
#define EACH(k, count) for (int k = 0; k < (count); k++)
#define EACH_POINT(c, p) \
  EACH(q, POINTS) _Pragma("GCC ivdep") for (int c = 0, p = q * CELLS; c < CELLS; c++, p++)
#define EACH_BLOCK(first) for (int64_t first = 0; first < s->cells; first += CELLS)

INLINE int cells_in_block(const Setting *s, int64_t first) {
  return s->cells - first < CELLS ? s->cells - first : CELLS;
}

/* out[i][c] = sum over k of table[i * across + k * along] in[k][c], for four rows i at a time. */
INLINE void multiply(int rows, int terms, const double *restrict table, int across, int along,
                     const double *restrict in, double *restrict out) {
  for (int c = 0; c < CELLS; c += LANES)
    for (int i = 0; i < rows; i += 4) {
      Lanes sums[4] = {0};
      EACH(k, terms) EACH(r, 4) {
        const int row = i + r < rows ? i + r : rows - 1;
        sums[r] += table[row * across + k * along] * *(const Lanes *)(in + k * CELLS + c);
      }
      EACH(r, 4) if (i + r < rows) *(Lanes *)(out + (i + r) * CELLS + c) = sums[r];
    }
}

/* Evaluates the fields of the local array x at all points of one block. */
static void interpolate(const Setting *s, int64_t first, const double *restrict x,
                        double *restrict values) {
  WORK double coefficients[DOFS * CELLS];
  const int cells = cells_in_block(s, first);
  EACH(a, FIELDS) {
    const int32_t *dofs = s->dofs[a] + DOFS * first;
    const double *table = s->tables + a * DOFS * POINTS;
    if (POINTS == 1 && cells == CELLS) { /* Sorting into lanes would cost more than it saves. */
      EACH(c, CELLS) {
        double sum = 0;
        EACH(j, DOFS) sum += table[j] * x[dofs[c * DOFS + j]];
        values[a * BLOCK + c] = sum;
      }
      continue;
    }
    EACH(c, cells) {
      EACH(j, DOFS) coefficients[j * CELLS + c] = x[dofs[c * DOFS + j]];
      __asm__(""); /* Plain loads are faster than a vector's gather. */
    }
    /* The last block is filled up with copies of the last cell, which have no weight. */
    for (int c = cells; c < CELLS; c++)
      EACH(j, DOFS) coefficients[j * CELLS + c] = coefficients[j * CELLS + cells - 1];
    multiply(POINTS, DOFS, table, 1, POINTS, coefficients, values + a * BLOCK);
  }
}

/* The transpose of `interpolate`: adds the values at the points, times the table, to `out`. */
static void distribute(const Setting *s, int64_t first, const double *restrict values,
                       double *restrict out) {
  WORK double sums[DOFS * CELLS];
  const int cells = cells_in_block(s, first);
  EACH(a, FIELDS) {
    multiply(DOFS, POINTS, s->tables + a * DOFS * POINTS, POINTS, 1, values + a * BLOCK, sums);
    const int32_t *dofs = s->dofs[a] + DOFS * first;
    EACH(c, cells) EACH(j, DOFS) out[dofs[c * DOFS + j]] += sums[j * CELLS + c];
  }
}

/* Computes the quadrature weights, times the Jacobians, at all points of one block. */
static void weigh(const Setting *s, int64_t first, double *restrict w) {
  const double *restrict jacobians = s->jacobians + first * JACOBIANS;
  const double *restrict weights = s->weights;
  EACH_POINT(c, p) w[p] = weights[q] * jacobians[JACOBIANS > 1 ? p : c];
}

/* The density at `factor` times the fields u. Below `lowest`, f is continued by zero. */
INLINE Terms terms(Data d, int64_t first, int c, int p, const double *u, double factor) {
  double at[FIELDS];
  EACH_FIELD(at[a] = factor * u[a * BLOCK + p])
  const int below = at[0] < d.lowest;
  at[0] = below ? d.lowest : at[0];
  Terms t = density(d, first + c, first * POINTS + p, at);
  EACH_FIELD(t.f[a] = below ? 0 : t.f[a])
  /* f' may be infinite at 0, but u is exactly 0 only where the boundary holds it there. */
  EACH_PAIR(const double df = t.df[a][b];
            t.df[a][b] = (below | (((at[a] == 0) | (at[b] == 0)) & (df - df != 0))) ? 0 : df)
  return t;
}

/* The density plus the term linear u^2 / 2, which is defined for all u. */
INLINE Terms whole_terms(Data d, int64_t first, int c, int p, const double *u) {
  Terms t = terms(d, first, c, p, u, 1);
  t.F += t.linear * u[p] * u[p] / 2;
  t.f[0] += t.linear * u[p];
  t.df[0][0] += t.linear;
  return t;
}

/* Adds a dot product to `sum`. It has four sums, since each addition waits for the last. */
INLINE void add_dot(Lanes *sum, int n, const double *a, const double *b) {
  const Lanes *x = (const Lanes *)a, *y = (const Lanes *)b;
  Lanes parts[4] = {0};
  int p = 0;
  for (; p + 4 <= n / LANES; p += 4) EACH(k, 4) parts[k] += x[p + k] * y[p + k];
  for (; p < n / LANES; p++) parts[0] += x[p] * y[p];
  *sum += (parts[0] + parts[1]) + (parts[2] + parts[3]);
}

static double total(const Lanes *lanes) {
  double sum = 0;
  EACH(k, LANES) sum += (*lanes)[k];
  return sum;
}

/* Evaluates the fields of the local array x at all quadrature points. */
void sample(const Setting *s, const double *x, double *values) {
  EACH_BLOCK(first) interpolate(s, first, x, values + first * POINTS * FIELDS);
}

/* With u = sum t_i b_i: the integrals of F(u), f(u) b_i and f'(u) b_i b_j, in this order.
 * The b_i are samples if `sampled`, and else coefficients. The caller owns all that grows with m:
 * `scratch` holds FIELDS times ALL, and m times more unless `sampled`; `sums` holds a vector of
 * lanes for each integral with j <= i. */
void expand(const Setting *s, int m, const double *const *basis, int sampled, const double *t,
            double *scratch, Lanes *restrict sums, double *out) {
  const Data d = data_of(s);
  WORK double w[BLOCK], F[BLOCK], u[ALL], f[ALL];
  double *restrict df = scratch;
#define ROOM(i) (scratch + (int64_t)(FIELDS + (i)) * ALL)
#define VALUES(i) (sampled ? basis[i] + first * POINTS * FIELDS : ROOM(i))
#define PAIR(i, j) (1 + m + (i) * ((i) + 1) / 2 + (j))
  EACH(k, PAIR(m, 0)) sums[k] = (Lanes){0};
  EACH_BLOCK(first) {
    weigh(s, first, w);
    EACH(i, m) {
      if (!sampled) interpolate(s, first, basis[i], ROOM(i));
      const double *values = VALUES(i);
      const double factor = t[i];
      if (i == 0) EACH(p, ALL) u[p] = factor * values[p];
      if (i > 0) EACH(p, ALL) u[p] += factor * values[p];
    }
    EACH_POINT(c, p) {
      const Terms here = whole_terms(d, first, c, p, u);
      F[p] = here.F;
      EACH_FIELD(f[a * BLOCK + p] = w[p] * here.f[a])
      EACH_PAIR(df[a * ALL + b * BLOCK + p] = w[p] * here.df[a][b])
    }
    for (int k = 0; !CLOSED_FORM && k < s->nodes; k++) {
      const double node = s->rule[2 * k], weight = s->rule[2 * k + 1];
      EACH_POINT(c, p) F[p] += weight * u[p] * terms(d, first, c, p, u, node).f[0];
    }
    add_dot(&sums[0], BLOCK, w, F);
    EACH(i, m) {
      const double *values = VALUES(i);
      add_dot(&sums[1 + i], ALL, f, values);
      EACH(p, BLOCK) {
        EACH_FIELD(u[a * BLOCK + p] = 0)
        EACH_PAIR(u[a * BLOCK + p] += df[a * ALL + b * BLOCK + p] * values[b * BLOCK + p])
      }
      EACH(j, i + 1) add_dot(&sums[PAIR(i, j)], ALL, u, VALUES(j));
    }
  }
  EACH(k, m + 1) out[k] = total(&sums[k]);
  EACH(i, m) EACH(j, i + 1)
    out[1 + m + i * m + j] = out[1 + m + j * m + i] = total(&sums[PAIR(i, j)]);
}

/* Adds to `out` the integrals of f(u), or of f'(u) z if z is given, times each basis function. */
void add_derivative(const Setting *s, const double *x, const double *z,
                    double *restrict out) {
  const Data d = data_of(s);
  WORK double w[BLOCK], u[ALL], along[ALL], f[ALL];
  EACH_BLOCK(first) {
    weigh(s, first, w);
    interpolate(s, first, x, u);
    if (z) {
      interpolate(s, first, z, along);
      EACH_POINT(c, p) {
        const Terms here = whole_terms(d, first, c, p, u);
        EACH_FIELD(f[a * BLOCK + p] = 0)
        EACH_PAIR(f[a * BLOCK + p] += w[p] * here.df[a][b] * along[b * BLOCK + p])
      }
    } else {
      EACH_POINT(c, p) {
        const Terms here = whole_terms(d, first, c, p, u);
        EACH_FIELD(f[a * BLOCK + p] = w[p] * here.f[a])
      }
    }
    distribute(s, first, f, out);
  }
}

/* Stores the weights times f'(u) at all points, so that `apply_hessian` can reuse them. */
void second_derivatives(const Setting *s, const double *x, double *restrict out) {
  const Data d = data_of(s);
  WORK double w[BLOCK], u[ALL];
  EACH_BLOCK(first) {
    double *restrict df = out + first * POINTS * FIELDS * FIELDS;
    weigh(s, first, w);
    interpolate(s, first, x, u);
    EACH_POINT(c, p) {
      const Terms here = whole_terms(d, first, c, p, u);
      EACH_PAIR(df[a * ALL + b * BLOCK + p] = w[p] * here.df[a][b])
    }
  }
}

/* Adds to `out` the integrals of f'(u) z times each basis function. `known` is the result of
 * `second_derivatives`. */
void apply_hessian(const Setting *s, const double *restrict known, const double *z,
                   double *restrict out) {
  WORK double along[ALL], f[ALL];
  EACH_BLOCK(first) {
    const double *restrict df = known + first * POINTS * FIELDS * FIELDS;
    interpolate(s, first, z, along);
    EACH(p, BLOCK) {
      EACH_FIELD(f[a * BLOCK + p] = 0)
      EACH_PAIR(f[a * BLOCK + p] += df[a * ALL + b * BLOCK + p] * along[b * BLOCK + p])
    }
    distribute(s, first, f, out);
  }
}
