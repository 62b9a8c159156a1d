// Algorithm 1 written by hand for one processor, with a campaign in each element of a SIMD vector.
// It needs AVX2 or AVX-512, and is compiled for one size: simd.py does that and runs it.
//
// With -DCSTR the plant is a table of the CSTR. With -DN=inputs -DM=constraints it is a bowl cut by
// M planes, whose normals come on standard input. The argument is the number of campaigns. It
// prints the seconds that they took, the share that violated, and their mean final cost.
//
// It does less than the library: it knows no bounds (these campaigns reach none), notices no NaN,
// keeps two statistics, and fits more than two multipliers by 30 sweeps, whether or not they suffice.

#include <immintrin.h>
#include <math.h>
#include <omp.h>
#include <stdio.h>
#include <stdlib.h>

#ifdef CSTR
#define N 2
#define M 2
#endif
#define OUTPUTS (1 + M)
#define CANDIDATES (1 + 2 * N)
#define PAIRS (N * OUTPUTS)  // of normals in a cycle
#define CYCLES 40
#define RADIUS .05f

#ifdef __AVX512F__
#define WIDTH 16
#define root _mm512_sqrt_ps
#define larger _mm512_max_ps
#define where(mask, a, b) ((Floats)(((mask) & (Ints)(a)) | (~(mask) & (Ints)(b))))
#else
#define WIDTH 8
#define root _mm256_sqrt_ps
#define larger _mm256_max_ps
#define where(mask, a, b) ((Floats)_mm256_blendv_ps(b, a, (Floats)(mask)))
#endif

#define LOOP(i, n) for (int i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 20") LOOP(i, n)
#define convert __builtin_convertvector

typedef float Floats __attribute__((vector_size(4 * WIDTH)));
typedef int Ints __attribute__((vector_size(4 * WIDTH)));
typedef unsigned Words __attribute__((vector_size(4 * WIDTH)));

static const Floats ZERO = {0};
static float sigma[OUTPUTS], start[N], planes[M][N], table[3][1024];

// Threefry-2x32 with 20 rounds, on six counters at once so that their instructions overlap.
static inline void random_words(Words campaign, unsigned cycle, Words *first, Words *second) {
    static const int rotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    Words key[3] = {campaign, campaign * 77, campaign ^ campaign * 77 ^ 0x1BD11BDA};
    for (int slot = 0; slot < PAIRS; slot += 6) {
        Words x[6], y[6];
        UNROLLED(i, 6) x[i] = key[0] + cycle, y[i] = key[1] + (slot + i);
        UNROLLED(round, 20) UNROLLED(i, 6) {
            int bits = rotations[round % 8], block = round / 4 + 1;
            x[i] += y[i];
            y[i] = (y[i] << bits | y[i] >> (32 - bits)) ^ x[i];
            if (round % 4 == 3) x[i] += key[block % 3], y[i] += key[(block + 1) % 3] + block;
        }
        UNROLLED(i, 6) first[slot + i] = x[i], second[slot + i] = y[i];
    }
}

// Box and Muller's transform, with short series for the logarithm, the sine and the cosine.
static inline void draw_normals(Words campaign, unsigned cycle, Floats *normals) {
    Words first[PAIRS + 5], second[PAIRS + 5];
    random_words(campaign, cycle, first, second);
    LOOP(pair, PAIRS) {
        Floats uniform = (convert((Ints)(first[pair] >> 1), Floats) + .5f) * 0x1p-31f;
        Ints shifted = (Ints)uniform - 0x3f3504f3, bits = (Ints)second[pair];
        Floats mantissa = (Floats)((shifted & 0x7fffff) + 0x3f3504f3);
        Floats s = (mantissa - 1) / (mantissa + 1), ss = s * s;
        Floats series = s * (4 + ss * (1.3333333f + ss * (.8f + ss * .5714286f)));
        Floats length = root(convert(shifted >> 23, Floats) * -1.3862944f - series);
        Floats t = convert(bits >> 10, Floats) * (3.1415927f * 0x1p-23f), tt = t * t;
        Floats sine = t * (1 + tt * (-1 / 6.f + tt * (1 / 120.f - tt / 5040)));
        Floats cosine = 1 + tt * (-.5f + tt * (1 / 24.f - tt * (1 / 720.f)));
        Ints turn = (bits & 2) != 0;
        length = (Floats)((Ints)length ^ (bits & 1) << 31);
        normals[2 * pair] = length * where(turn, sine, cosine);
        normals[2 * pair + 1] = length * where(turn, cosine, sine);
    }
}

#ifdef CSTR
// The table has 32 x 32 sites around the start. Newton's method finds the concentration of B.
static int set_up_plant(void) {
    sigma[0] = .1, sigma[1] = sigma[2] = .03, start[0] = 13.5 / 49, start[1] = 13.9 / 49;
    LOOP(site, 1024) {
        double feed_a = 14.5 + 2.45 * (site % 32 - 16), feed_b = 14.9 + 2.45 * (site / 32 - 16);
        double flow = feed_a + feed_b, b = (sqrt(flow * flow + 2400 * feed_b) - flow) / 800;
        double square = 1100 * flow, linear = flow * flow + 700 * (2.5 * feed_a - 1.5 * feed_b);
        LOOP(step, 12) {
            double balance = ((280000 * b + square) * b + linear) * b - 1.5 * feed_b * flow;
            b -= balance / ((840000 * b + 2 * square) * b + linear);
        }
        double a = 2.5 * feed_a / (flow + 700 * b), c = 700 * a * b, d = 200 * b * b;
        table[0][site] = .004 * (feed_a * feed_a + feed_b * feed_b) - c * c / (2.5 * feed_a);
        table[1][site] = (3.5 * c + 1.5 * d) / 110 - 1;
        table[2][site] = 10 * d / (flow * (a + b) + c + d) - 1;
    }
    return 1;
}

static inline void plant(const Floats *u, Floats *outputs) {
    Ints site = convert((u[0] - start[0]) * 20 + 16.5f, Ints);
    site += 32 * convert((u[1] - start[1]) * 20 + 16.5f, Ints);
    UNROLLED(j, 3) UNROLLED(lane, WIDTH) outputs[j][lane] = table[j][site[lane] & 1023];
}
#else
static int set_up_plant(void) {
    LOOP(j, OUTPUTS) sigma[j] = .002;
    LOOP(i, N) start[i] = .3;
    LOOP(j, M) LOOP(i, N) if (scanf("%f", &planes[j][i]) != 1) return 0;
    return 1;
}

static inline void plant(const Floats *u, Floats *outputs) {
    outputs[0] = ZERO;
    UNROLLED(j, M) outputs[1 + j] = ZERO - .3f;
    UNROLLED(i, N) {
        outputs[0] += (u[i] - .8f) * (u[i] - .8f);
        UNROLLED(j, M) outputs[1 + j] += planes[j][i] * (u[i] - .3f);
    }
}
#endif

static inline Floats dot(const Floats *a, const Floats *b) {
    Floats sum = ZERO;
    UNROLLED(i, N) sum += a[i] * b[i];
    return sum;
}

// Step 7. The Lagrangian's gradient replaces the cost's in row 0 of the slopes.
static inline void fit_multipliers(Floats slopes[][N], const Ints *active) {
    Floats *gradient = slopes[0], size = dot(gradient, gradient);
#if M == 2
    Floats *one = slopes[1], *two = slopes[2];
    Floats gram_1 = dot(one, one), gram_2 = dot(two, two), mixed = dot(one, two);
    Floats pull_1 = -dot(gradient, one), pull_2 = -dot(gradient, two);
    Floats joint_1 = pull_1 * gram_2 - pull_2 * mixed, joint_2 = pull_2 * gram_1 - pull_1 * mixed;
    Floats alone_1 = where(active[0], larger(pull_1, ZERO) / gram_1, ZERO);
    Floats alone_2 = where(active[1], larger(pull_2, ZERO) / gram_2, ZERO);
    Floats inverse = 1 / (gram_1 * gram_2 - mixed * mixed);
    Ints both = active[0] & active[1] & (joint_1 > 0) & (joint_2 > 0);
    Ints first = alone_1 * pull_1 >= alone_2 * pull_2;
    Floats weight_1 = where(both, joint_1 * inverse, where(first, alone_1, ZERO));
    Floats weight_2 = where(both, joint_2 * inverse, where(first, ZERO, alone_2));
    UNROLLED(i, N) {
        Floats sum = gradient[i] + weight_1 * one[i] + weight_2 * two[i];
        gradient[i] = N == 2 ? where(both, ZERO, sum) : sum;
    }
#else
    Floats gram[M][M], pull[M], weights[M], step[M];
    LOOP(j, M) {
        pull[j] = dot(gradient, slopes[1 + j]), weights[j] = ZERO;
        LOOP(k, j + 1) gram[j][k] = gram[k][j] = dot(slopes[1 + j], slopes[1 + k]);
        step[j] = where(active[j], 1 / gram[j][j], ZERO);
    }
    LOOP(sweep, 30) UNROLLED(j, M) {
        Floats change = larger(-pull[j] * step[j], -weights[j]);
        weights[j] += change;
        UNROLLED(k, M) pull[k] += change * gram[j][k];
    }
    LOOP(j, M) UNROLLED(i, N) gradient[i] += weights[j] * slopes[1 + j][i];
#endif
    Ints tied = dot(gradient, gradient) <= 1e-8f * size;
    UNROLLED(i, N) gradient[i] = where(tied, ZERO, gradient[i]);
}

// Steps 4 to 8. Row 0 of the measurements is the reference's, and each axis then has two.
static inline void decide(Floats *u, Floats measured[][OUTPUTS]) {
    Floats slopes[OUTPUTS][N], limit[M], best = ZERO + 1e30f;
    Ints active[M], choice = {0};
    UNROLLED(j, OUTPUTS) UNROLLED(i, N)
        slopes[j][i] = (measured[1 + 2 * i][j] - measured[2 + 2 * i][j]) * (.5f / RADIUS);
    UNROLLED(j, M) {
        Floats kappa[N];
        float margin = 4.2426407f / RADIUS * sigma[1 + j];
        UNROLLED(i, N) kappa[i] = larger(slopes[1 + j][i], -slopes[1 + j][i]) + margin;
        limit[j] = -RADIUS * root(dot(kappa, kappa)) - 3 * sigma[1 + j];
        active[j] = (Ints){0};
        UNROLLED(p, CANDIDATES) active[j] |= measured[p][1 + j] >= limit[j];
    }
    fit_multipliers(slopes, active);
    UNROLLED(p, CANDIDATES) {
        Floats score = p == 0 ? ZERO : p % 2 ? slopes[0][(p - 1) / 2] : -slopes[0][(p - 1) / 2];
        Ints wins = score < best;
        UNROLLED(j, M) wins &= measured[p][1 + j] <= limit[j];
        best = where(wins, score, best);
        choice = (Ints)where(wins, (Floats)((Ints){0} + p), (Floats)choice);
        UNROLLED(j, OUTPUTS) measured[0][j] = where(wins, measured[p][j], measured[0][j]);
    }
    UNROLLED(i, N) {
        Floats back = where(choice == 2 + 2 * i, ZERO - RADIUS, ZERO);
        u[i] += where(choice == 1 + 2 * i, ZERO + RADIUS, back);
    }
}

int main(int argc, char **argv) {
    if (argc != 2 || !set_up_plant()) return 1;
    int campaigns = atoi(argv[1]);
    long violating = 0;
    double cost = 0, began = omp_get_wtime();
#pragma omp parallel for reduction(+ : violating, cost)
    for (int first = 0; first < campaigns; first += WIDTH) {
        Floats u[N], measured[CANDIDATES][OUTPUTS], normals[2 * PAIRS];
        Ints violated = {0};
        Words campaign;
        LOOP(lane, WIDTH) campaign[lane] = first + lane;
        LOOP(i, N) u[i] = ZERO + start[i];
        plant(u, measured[0]);
        draw_normals(campaign, 0, normals);
        LOOP(j, OUTPUTS) measured[0][j] += sigma[j] * normals[j];
        LOOP(cycle, CYCLES) {
            draw_normals(campaign, cycle + 1, normals);
            UNROLLED(p, 2 * N) {
                Floats centre = u[p / 2];
                u[p / 2] += p % 2 ? -RADIUS : RADIUS;
                plant(u, measured[1 + p]);
                u[p / 2] = centre;
                UNROLLED(j, M) violated |= measured[1 + p][1 + j] > 0;
                UNROLLED(j, OUTPUTS) measured[1 + p][j] += sigma[j] * normals[p * OUTPUTS + j];
            }
            decide(u, measured);
        }
        plant(u, measured[0]);
        LOOP(lane, WIDTH) violating += violated[lane] != 0, cost += measured[0][0][lane];
    }
    double seconds = omp_get_wtime() - began;
    printf("%.6f %.6f %.6f\n", seconds, (double)violating / campaigns, cost / campaigns);
}
