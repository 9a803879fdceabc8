// The block reduction in CUDA. It follows numbers.cuh, and is compiled for one ENTRY and one MODE.
// `plan.py` explains windows, pieces and runs, and `sweep.py` launches the kernels.
//
// No sum uses atomics, so each is added in an order that only the shapes and the layout decide.
// Every index into X or a result has 64 bits.

// The names are not mangled, because CuPy 14.0 keeps no kernel on disk that it must find by its
// C++ name. A block of this size holds the compiler to 64 registers a thread.
#ifndef KERNEL
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS)
#endif

constexpr int THREADS = 1024;  // in every block
constexpr int LOADS = 4;       // entries of a tile for each thread
constexpr int TILE = THREADS * LOADS;
constexpr int TALLEST = 256;  // rows of a tile

// The rows that are summed are Y = (X - shift) * weight * sign.
struct Centred {  // The shift is a row of X, there is no weight, and the columns are summed too.
  static constexpr bool weighted = false, by_row = false, probed = false;
};
struct Weighted {
  static constexpr bool weighted = true, by_row = false, probed = false;
};
struct ByRow {  // The squares of each row are kept apart.
  static constexpr bool weighted = true, by_row = true, probed = false;
};
struct Probed {  // Products with a probe take the place of the squares and of the column sums.
  static constexpr bool weighted = false, by_row = true, probed = true;
};

typedef ENTRY Entry;
typedef MODE Mode;
constexpr bool in_pairs = fits_in_float<Entry> && !Mode::weighted && !Mode::probed;
typedef Either<in_pairs, float, double>::Type Scalar;  // holds an entry
typedef Either<in_pairs, Pair, double>::Type Sum;      // holds a difference or a sum of entries
typedef Either<Mode::weighted, double, Entry>::Type Shift;

// Blocks are numbered by span of columns, then by group of rows, then by batch member.
struct Block {
  int64 span, group, member;

  __device__ Block(uint32 spans, uint32 groups)
      : span(blockIdx.x % spans), group(blockIdx.x / spans % groups),
        member(blockIdx.x / spans / groups) {}
};

// What takes one column of X to its column of Y.
struct Column {
  Scalar minus;
  double factor;
  float sign;

  __device__ void read(const Shift* shift, const double* weight, int64 at, bool opposed) {
    sign = opposed ? -1 : 1;
    minus = !Mode::probed && shift ? Scalar(shift[at]) : 0;
    if (Mode::weighted)
      factor = with_sign(weight ? weight[at] : 1.0, sign);
    else
      minus = with_sign(minus, sign);
  }
  __device__ Sum operator()(Entry x) const {
    if (Mode::weighted) return times(difference(Scalar(x), minus), factor);
    return difference(with_sign(Scalar(x), sign), minus);
  }
};

// Sums are taken about a pivot: in each row, the Y of the community's first feature. They then add
// up between threads and blocks, and do not cancel when b >> a. The pivots' entries of X are in
// the columns `firsts` of an array, or else in the K columns of a table.
#define PIVOTS                                                                                 \
  const Entry *pivots, int64 pivot_member_stride, int64 pivot_row_stride,                      \
      int64 pivot_column_stride, bool tabled, const int32 *firsts, const bool *opposed_firsts, \
      const Shift *shift, const double *weight  // (members, p) each, or null

// What passes from `sum_pieces` to `merge_pieces`. Each of `sums` (members, n, pieces) is the 8
// bytes of a Sum. `squares` has the same strides if by row, and else is (groups, members, pieces).
#define PIECES                                                                              \
  double *sums, int64 sum_member_stride, int64 sum_row_stride, int64 sum_piece_stride, \
      double *squares, int64 members, int64 pieces

#define TABLE                                                                          \
  const Entry *X, const int64 *member_offsets, int64 row_stride, int64 column_stride, \
      int64 n, int64 p

// One read of n rows, for the sum of Y - pivot over each piece of each row, and for its squares.
//
// A block loads a tile in the order of memory, and stores it in shared memory in the order of the
// communities. Each thread then sums one run of one row, and the runs of a piece are joined.
KERNEL sum_pieces(
    TABLE, PIVOTS, PIECES, int64 windows, int64 groups, int32 height, bool row_major,
    const int32* edges,       // (windows + 1) the first slot of each window
    const int32* columns,     // (p) the column that each slot loads, or null if it is its own
    const int16* places,      // (p) where in its window that is stored; complemented if it opposes
    const int32* run_starts,  // (windows + 1) the first run of each window
    const int32* runs,        // (runs, 5) as in plan.py
    const double* row_probe,     // (members, p) from the first of the n rows on
    const double* column_probe,  // (members, p) by place
    double total_scale,
    double* totals) {  // (groups, members, p) the columns' sums, without their signs; or null
  __shared__ Sum tile[TILE + TALLEST];
  __shared__ union { Sum sum; double squares; } of_run[THREADS];

  const Block block(windows, groups);
  const int t = threadIdx.x, lanes = THREADS / height;
  const int pitch = LOADS * lanes + 1;  // it is odd, to spread the rows over the banks
  const int left = edges[block.span], filled = edges[block.span + 1] - left;
  const int64 vectors = block.member * p, top = block.group * height, step = groups * height;

  // This thread loads the same columns of one row of every tile, so they stay in registers. Beyond
  // the window's end it loads the last column again, into a spare cell, which saves a test.
  const int load_row = row_major ? t / lanes : t % height;
  const int first_slot = row_major ? t % lanes : t / height;
  X += (member_offsets ? member_offsets[block.member] : 0) + (top + load_row) * row_stride;
  const Entry* from[LOADS];
  int cell[LOADS];
  Column of_column[LOADS];
  Sum total[LOADS] = {};
#pragma unroll
  for (int e = 0; e < LOADS; ++e) {
    const int slot = first_slot + e * lanes, at = left + (slot < filled ? slot : filled - 1);
    const int place = places[at], column = columns ? columns[at] : at;
    from[e] = X + column * column_stride;
    cell[e] = load_row * pitch + (slot >= filled ? pitch - 1 : place < 0 ? ~place : place);
    of_column[e].read(shift, weight, vectors + column, place < 0);
  }

  // It also sums the same run. Neighbouring threads take the rows, so that they stay in step.
  const int sum_row = t % height, run = run_starts[block.span] + t / height;
  int begin = 0, length = 0, joined = 0;
  int64 out = block.member * sum_member_stride + (top + sum_row) * sum_row_stride;
  Column of_pivot = {};
  if (run < run_starts[block.span + 1]) {
    const int32* facts = runs + 5 * int64(run);
    const int k = facts[4];
    begin = facts[0], length = facts[1], joined = facts[2], out += facts[3] * sum_piece_stride;
    of_pivot.read(shift, weight, vectors + firsts[k], opposed_firsts[k]);
    pivots += block.member * pivot_member_stride + (top + sum_row) * pivot_row_stride +
              (tabled ? k : firsts[k]) * pivot_column_stride;
  }

  // The block takes every `groups`-th tile, and the last of all may lack this thread's rows.
  const int tiles = (uint32((n - 1) / height) - uint32(block.group)) / uint32(groups) + 1;
  const int64 last = top + (tiles - 1) * step;
  const int load_tiles = tiles - (last + load_row >= n);
  const int sum_tiles = length ? tiles - (last + sum_row >= n) : 0;

  Entry loaded[LOADS] = {}, loaded_pivot = {};
  const auto load = [&](int i) {
#pragma unroll
    for (int e = 0; e < LOADS; ++e) {
      if (i < load_tiles) loaded[e] = *from[e];
      from[e] += step * row_stride;
    }
    if (!Mode::probed && i < sum_tiles) loaded_pivot = pivots[i * step * pivot_row_stride];
  };

  Squares run_squares = {};
  load(0);
#pragma unroll 1
  for (int i = 0; i < tiles; ++i) {
    if (i < load_tiles) {
#pragma unroll
      for (int e = 0; e < LOADS; ++e) {
        const Sum y = tile[cell[e]] = of_column[e](loaded[e]);
        total[e] += Mode::probed ? times(y, row_probe[vectors + top + i * step + load_row]) : y;
      }
    }
    const Entry pivot_entry = loaded_pivot;
    load(i + 1);  // the next tile travels while this one is summed
    __syncthreads();

    Sum sum = {};
    if (i < sum_tiles) {
      const Sum pivot = of_pivot(pivot_entry);
#pragma unroll 2
      for (int place = begin; place < begin + length; ++place) {
        const Sum deviation = tile[sum_row * pitch + place] - pivot;
        sum += deviation;
        if (Mode::probed)
          run_squares.main += double(deviation) * column_probe[vectors + left + place];
        else
          run_squares.add(deviation);
      }
      of_run[t].sum = sum;
    }
    __syncthreads();

    if (i < sum_tiles && joined) {
#pragma unroll 4
      for (int other = 1; other < joined; ++other) sum += of_run[t + other * height].sum;
      reinterpret_cast<Sum*>(sums)[out + i * step * sum_row_stride] = sum;
    }
    if (Mode::by_row) {
      __syncthreads();
      double all = of_run[t].squares = run_squares.main;
      __syncthreads();
      for (int next = 1; next < joined; ++next) all += of_run[t + next * height].squares;
      if (i < sum_tiles && joined) squares[out + i * step * sum_row_stride] = all;
      run_squares = {};
    }
  }

  // What was kept in registers is added over the rows of the tile.
  __syncthreads();
  if (length) of_run[t].squares = run_squares.total();
#pragma unroll
  for (int e = 0; e < LOADS; ++e)
    if (!Mode::weighted)
      tile[load_row * pitch + first_slot + e * lanes] = with_sign(total[e], of_column[e].sign);
  __syncthreads();
  if (!Mode::by_row && run_starts[block.span] + t < run_starts[block.span + 1]) {
    const int32* facts = runs + 5 * int64(run_starts[block.span] + t);
    double all = 0;
#pragma unroll 4
    for (int u = t * height; u < (t + facts[2]) * height; ++u) all += of_run[u].squares;
    if (facts[2]) squares[(block.group * members + block.member) * pieces + facts[3]] = all;
  }
  if (!Mode::weighted && totals) {
#pragma unroll 1
    for (int slot = t; slot < filled; slot += THREADS) {
      Sum all = {};
#pragma unroll 1
      for (int r = 0; r < height; ++r) all += tile[r * pitch + slot];
      const int column = columns ? columns[left + slot] : left + slot;
      totals[block.group * members * p + vectors + column] = double(all) * total_scale;
    }
  }
}

// From the pieces to the scores and the within-block squares. A block takes `across` communities.
KERNEL merge_pieces(
    PIVOTS, PIECES, int64 groups, int64 n, int64 p, int64 K, int32 across, int64 bands,
    const int32* owned,         // (pieces) sorted by community
    const int32* owned_starts,  // (K + 1) where each community begins in `owned`
    const double* constants,    // (K, 3) its size, 1 / size, and what takes its total to its score
    const double* mean_scores, const double* mean_within,  // (members, K) of the mean of Y, or null
    double* scores,    // (members, n, K)
    double* within) {  // (members, n, K) if by row, and else (bands, members, K)
  __shared__ double of_lane[THREADS];

  const Block block((K + across - 1) / across, bands);
  const int t = threadIdx.x, lane = t / across, lanes = THREADS / across;
  const int64 k = block.span * across + t % across, own = block.member * K + k;
  double rest = 0;
  if (k < K) {
    const int first = owned_starts[k], count = owned_starts[k + 1] - first;
    const double size = constants[3 * k], inverse = constants[3 * k + 1];
    const double scale = constants[3 * k + 2], mean = mean_scores ? mean_scores[own] : 0;
    Column of_pivot;
    of_pivot.read(shift, weight, block.member * p + firsts[k], opposed_firsts[k]);
    pivots += block.member * pivot_member_stride + (tabled ? k : firsts[k]) * pivot_column_stride;

#pragma unroll 1
    for (int64 row = block.group * lanes + lane; row < n; row += bands * lanes) {
      const int64 in = block.member * sum_member_stride + row * sum_row_stride;
      const int64 out = (block.member * n + row) * K + k;
      const Entry entry = Mode::probed ? Entry{} : pivots[row * pivot_row_stride];
      Sum all = {};
      double second = 0;
#pragma unroll 4
      for (int i = first; i < first + count; ++i) {
        all += reinterpret_cast<const Sum*>(sums)[in + owned[i] * sum_piece_stride];
        if (Mode::by_row) second += squares[in + owned[i] * sum_piece_stride];
      }
      const double sum = double(all), pivot = double(of_pivot(entry));
      scores[out] = (sum + size * pivot) * scale - mean;
      if (Mode::by_row && !Mode::probed) second -= sum * sum * inverse;
      if (Mode::by_row) within[out] = !Mode::probed && second < 0 ? 0 : second;
      if (!Mode::by_row) rest += sum * sum;
    }
    rest *= -inverse;
    if (!Mode::by_row && block.group == 0) {
#pragma unroll 1
      for (int64 j = lane; j < groups * count; j += lanes)
        rest += squares[(j / count * members + block.member) * pieces + owned[first + j % count]];
      if (lane == 0 && mean_within) rest -= n * mean_within[own];
    }
  }
  if (!Mode::by_row) {
#pragma unroll 1
    for (int half = lanes / 2; half > 0; half /= 2) {
      of_lane[t] = rest;
      __syncthreads();
      if (lane < half) rest += of_lane[t + half * across];
      __syncthreads();
    }
    // Rounding can leave a sum below zero. NaN fails the comparison, and so is kept.
    if (lane == 0 && k < K)
      within[block.group * members * K + own] = bands == 1 && rest < 0 ? 0 : rest;
  }
}

// Copy n rows so that each column is contiguous, and the pivots' columns to a table as well.
KERNEL transpose_rows(
    TABLE, const int32* led,  // (p) the community of which a column is the first, or -1
    Entry* copy, int64 height,                // (members, p, height)
    Entry* pivots, int64 K, int64 all_rows) {  // (members, K, all_rows), from the first of the n on
  constexpr int SIDE = 32, WIDTH = TILE / SIDE;
  __shared__ Entry tile[SIDE][WIDTH + 1];

  const Block block((p + WIDTH - 1) / WIDTH, (n + SIDE - 1) / SIDE);
  const int fast = threadIdx.x % SIDE, slow = threadIdx.x / SIDE;
  const int64 left = block.span * WIDTH, top = block.group * SIDE;
  X += (member_offsets ? member_offsets[block.member] : 0) + (top + slow) * row_stride;
#pragma unroll
  for (int e = 0; e < LOADS; ++e) {
    const int slot = fast + e * SIDE;
    if (top + slow < n && left + slot < p) tile[slow][slot] = X[(left + slot) * column_stride];
  }
  __syncthreads();
#pragma unroll
  for (int e = 0; e < LOADS; ++e) {
    const int slot = slow + e * SIDE;
    if (top + fast >= n || left + slot >= p) continue;
    copy[(block.member * p + left + slot) * height + top + fast] = tile[fast][slot];
    const int k = led[left + slot];
    if (k >= 0) pivots[(block.member * K + k) * all_rows + top + fast] = tile[fast][slot];
  }
}

// The sums and the squares of the columns of X - origin. Here a tile has one entry for each thread.
KERNEL sum_columns(
    TABLE, int64 members, int64 groups, int32 height, bool row_major,
    const double* origin,  // (members, p)
    double* moments) {     // (groups, 2, members, p)
  __shared__ double row_sum[THREADS], row_squares[THREADS];

  const int t = threadIdx.x, width = THREADS / height;
  const Block block((p + width - 1) / width, groups);
  const int row = row_major ? t / width : t % height, slot = row_major ? t % width : t / height;
  const int64 column = block.span * width + slot;

  double sum = 0, second = 0;
  if (column < p) {
    X += (member_offsets ? member_offsets[block.member] : 0) + column * column_stride;
    const double minus = origin[block.member * p + column];
#pragma unroll 8
    for (int64 r = block.group * height + row; r < n; r += groups * height) {
      const double d = double(X[r * row_stride]) - minus;
      sum += d, second += d * d;
    }
  }
  row_sum[row * width + slot] = sum, row_squares[row * width + slot] = second;
  __syncthreads();
  if (row == 0 && column < p) {
    for (int r = 1; r < height; ++r)
      sum += row_sum[r * width + slot], second += row_squares[r * width + slot];
    moments += (2 * block.group * members + block.member) * p + column;
    moments[0] = sum, moments[members * p] = second;
  }
}
