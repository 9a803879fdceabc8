// The block reduction in CUDA. `plan.py` describes the tiles, and `kernel.py` launches them.
//
// No sum uses atomics, so each is added in an order that only the shapes and the layout decide.
// Every index into X or a result has 64 bits. The file needs no header, as NVRTC has none.

typedef long long i64;

constexpr int THREADS = 256;  // in every block
constexpr int WARP = 32;
constexpr unsigned EVERY_LANE = 0xffffffffu;
constexpr int RUN = 8;  // entries of a tile for each thread
constexpr int TILE = THREADS * RUN;

// A tile is `height` rows of `width` slots, both powers of two.
struct Shape {
  int height, width;
  bool row_major;

  // The row and the slot of the i-th entry to be loaded: neighbours in i are neighbours in X.
  __device__ int row(int i) const { return row_major ? i >> (__ffs(width) - 1) : i & (height - 1); }
  __device__ int slot(int i) const { return row_major ? i & (width - 1) : i >> (__ffs(height) - 1); }

  // The padding spreads runs, and rows, over the banks of shared memory.
  __device__ int cell(int row, int slot) const {
    const int i = row * width + slot;
    return i + i / RUN + row;
  }
};

// Blocks are numbered by window of columns, then by group of rows, then by batch member.
struct Place {
  i64 window, group, member;

  __device__ Place(i64 windows, i64 groups)
      : window(blockIdx.x % windows),
        group(blockIdx.x / windows % groups),
        member(blockIdx.x / windows / groups) {}
};

// What `sum_pieces` does. Each mode is compiled apart, as the registers cannot hold them all.
struct Weighted {  // Y = (X - shift) * weight
  static constexpr bool weighted = true, totals = false, probed = false;
};
struct Totalled {  // Y = X - shift, and its column sums are added to `totals`
  static constexpr bool weighted = false, totals = true, probed = false;
};
struct Probed {  // Y = X; products with a probe replace both the squares and the column sums
  static constexpr bool weighted = false, totals = true, probed = true;
};

// One read of n rows. A piece is the part of a community that lies in one window of columns. For
// each row and piece, `partial` gets the sum of Y and its squares about the piece's mean.
//
// A block loads a tile in the order of memory and stores it in shared memory in the order of the
// communities. Each thread then sums a run of the same length, whatever the communities' sizes.
template <typename T, typename Mode>
__global__ void __launch_bounds__(THREADS, 2) sum_pieces(
    const T* X, const i64* member_offsets, i64 row_stride, i64 column_stride, i64 n, i64 p,
    int width, bool row_major, i64 groups,
    const int* columns,       // (p) the column that each slot loads
    const short* places,      // (p) the place in its window where that column is stored
    const int* piece_at,      // (p) the piece at each place
    const int* piece_starts,  // (pieces + 1) the first place of each piece
    const double* inverses,   // (pieces) 1 / length, since division is slow
    i64 pieces,
    const double* shift,         // (batch, p), or null
    const double* weight,        // (batch, p), or null
    const double* row_probe,     // (batch, p) from the first of the n rows on
    const double* column_probe,  // (batch, p) by place
    double* partial,             // (batch, n, pieces, 2)
    double* totals) {            // (batch, groups, p)
  __shared__ double tile[TILE + TILE / RUN + THREADS];
  __shared__ double open_sum[THREADS], open_second[THREADS];

  const int t = threadIdx.x;
  const Shape shape{TILE / width, width, row_major};
  const Place at((p + width - 1) / width, groups);
  const i64 left = at.window * width, vectors = at.member * p;
  const int filled = p - left < width ? int(p - left) : width;
  X += member_offsets[at.member];

  // What this thread loads. It is the same for every tile, so it stays in registers.
  int column[RUN], cell[RUN];  // the column is negative beyond the last
  double minus[RUN], times[RUN], total[RUN];
#pragma unroll
  for (int e = 0; e < RUN; ++e) {
    const int slot = shape.slot(e * THREADS + t);
    const bool real = slot < filled;
    column[e] = real ? columns[left + slot] : -1;
    cell[e] = shape.cell(shape.row(e * THREADS + t), real ? places[left + slot] : slot);
    minus[e] = !Mode::probed && shift && real ? shift[vectors + column[e]] : 0;
    times[e] = Mode::weighted && weight && real ? weight[vectors + column[e]] : 1;
    total[e] = 0;
  }

  // What this thread sums: a run of places in one row. Bit e of `ends` says that a piece ends at
  // its entry e. The first piece may begin at `head` in an earlier run, and the last may go on.
  const int my_row = t * RUN / width, begin = t * RUN % width;
  int first_piece = 0, head = begin, last_head = begin;
  unsigned ends = 0;
  if (begin < filled) {
    first_piece = piece_at[left + begin];
    head = last_head = int(piece_starts[first_piece] - left);
#pragma unroll 1
    for (int e = 0; e < RUN && begin + e < filled; ++e) {
      if (piece_starts[piece_at[left + begin + e] + 1] != left + begin + e + 1) continue;
      ends |= 1u << e;
      last_head = begin + e + 1;
    }
  }
  const int first_thread = t - (begin / RUN - head / RUN);  // where the first piece begins
  const int reach = begin / RUN - last_head / RUN;  // earlier runs that share the unfinished piece
  const int my_cell = shape.cell(my_row, begin), head_cell = shape.cell(my_row, head);

  for (i64 top = at.group * shape.height; top < n; top += groups * shape.height) {
    const int rows = n - top < shape.height ? int(n - top) : shape.height;
    T loaded[RUN];  // all are asked for before the first is used
#pragma unroll
    for (int e = 0; e < RUN; ++e) {
      const int r = shape.row(e * THREADS + t);
      const bool real = column[e] >= 0 && r < rows;
      loaded[e] = real ? X[(top + r) * row_stride + column[e] * column_stride] : 0;
    }
#pragma unroll
    for (int e = 0; e < RUN; ++e) {
      const int r = shape.row(e * THREADS + t);
      double y = 0;
      if (column[e] >= 0 && r < rows) {
        y = (loaded[e] - minus[e]) * times[e];
        total[e] += Mode::probed ? y * row_probe[vectors + top + r] : y;
      }
      tile[cell[e]] = y;
    }
    __syncthreads();

    // Sums about the piece's first entry add up between threads, and do not cancel when b >> a.
    double* const out = partial + 2 * (at.member * n + top + my_row) * pieces;
    const auto finish = [&](int piece, int count, double pivot, double sum, double second) {
      if (my_row >= rows) return;
      out[2 * i64(piece)] = sum + count * pivot;
      out[2 * i64(piece) + 1] = Mode::probed ? second : second - sum * sum * inverses[piece];
    };
    const double first_pivot = Mode::probed ? 0 : tile[head_cell];
    double pivot = first_pivot, sum = 0, second = 0, first_sum = 0, first_second = 0;
    int piece = first_piece, count = begin - head, first_count = 0;
#pragma unroll
    for (int e = 0; e < RUN; ++e) {
      const double y = tile[my_cell + e];
      if (count == 0 && !Mode::probed) pivot = y;
      const double d = y - pivot;
      sum += d;
      const bool probed = Mode::probed && begin + e < filled;
      second += d * (probed ? column_probe[vectors + left + begin + e] : d);
      ++count;
      if (!(ends >> e & 1)) continue;
      if (piece == first_piece) {
        first_sum = sum, first_second = second, first_count = count;
      } else {
        finish(piece, count, pivot, sum, second);
      }
      ++piece, count = 0, sum = second = 0;
    }

    // The unfinished pieces: a segmented scan in each warp, then across warps in shared memory.
    for (int step = 1; step < WARP && step < width / RUN; step *= 2) {
      const double other_sum = __shfl_up_sync(EVERY_LANE, sum, step);
      const double other_second = __shfl_up_sync(EVERY_LANE, second, step);
      if (step <= reach && step <= t % WARP) sum += other_sum, second += other_second;
    }
    open_sum[t] = sum, open_second[t] = second;
    __syncthreads();
    if (ends) {
      for (int u = t - 1; u >= first_thread; u = u / WARP * WARP - 1)
        first_sum += open_sum[u], first_second += open_second[u];
      finish(first_piece, first_count, first_pivot, first_sum, first_second);
    }
  }

  if constexpr (Mode::totals) {
#pragma unroll
    for (int e = 0; e < RUN; ++e) tile[cell[e]] = total[e];
    __syncthreads();
    for (int slot = t; slot < filled; slot += THREADS) {
      double sum = 0;
      for (int r = 0; r < shape.height; ++r) sum += tile[shape.cell(r, places[left + slot])];
      totals[(at.member * groups + at.group) * p + columns[left + slot]] += sum;
    }
  }
}

// The sum over `lanes` neighbouring threads (1, or a whole warp), in all of them.
__device__ double lane_sum(double value, int lanes) {
  for (int step = lanes / 2; step > 0; step /= 2) value += __shfl_xor_sync(EVERY_LANE, value, step);
  return value;
}

// Join the pieces of the `listed` communities, with `lanes` threads for each row and community.
__global__ void __launch_bounds__(THREADS) merge_pieces(
    const double* partial, i64 batch, i64 n, i64 pieces, const int* piece_starts,
    const int* listed, i64 n_listed, int lanes,
    const int* owned,         // (pieces) sorted by community
    const int* owned_starts,  // (K + 1) where each community begins in `owned`
    const double* sizes, i64 K, bool squares,
    double* scores, i64 scores_stride,    // (batch, n, K), with this stride between members
    double* second, i64 second_stride) {  // likewise
  const i64 task = (i64(blockIdx.x) * THREADS + threadIdx.x) / lanes;
  if (task >= batch * n * n_listed) return;  // whole warps leave together if they shuffle
  const i64 row = task / n_listed, k = listed[task % n_listed];
  const i64 lane = threadIdx.x % lanes, begin = owned_starts[k], end = owned_starts[k + 1];
  partial += 2 * row * pieces;

  double sum = 0, rest = 0;
  for (i64 i = begin + lane; i < end; i += lanes) {
    sum += partial[2 * i64(owned[i])];
    rest += partial[2 * i64(owned[i]) + 1];
  }
  sum = lane_sum(sum, lanes);
  if (squares && end - begin > 1) {
    for (i64 i = begin + lane; i < end; i += lanes) {
      const i64 piece = owned[i];
      const double count = piece_starts[piece + 1] - piece_starts[piece];
      const double gap = partial[2 * piece] / count - sum / sizes[k];
      rest += count * gap * gap;
    }
  }
  rest = lane_sum(rest, lanes);
  if (lane != 0) return;
  scores[row / n * scores_stride + row % n * K + k] = sum / sqrt(sizes[k]);
  second[row / n * second_stride + row % n * K + k] = rest;
}

// The sums and the squares of the columns of X - origin. Here a tile has one entry for each thread.
template <typename T>
__global__ void __launch_bounds__(THREADS) sum_columns(
    const T* X, const i64* member_offsets, i64 row_stride, i64 column_stride, i64 n, i64 p,
    int width, bool row_major, i64 groups,
    const double* origin,            // (batch, p)
    double* sums, double* squares) {  // (batch, groups, p)
  __shared__ double row_sum[THREADS], row_squares[THREADS];

  const Shape shape{THREADS / width, width, row_major};
  const Place at((p + width - 1) / width, groups);
  const int row = shape.row(threadIdx.x), slot = shape.slot(threadIdx.x);
  const i64 column = at.window * width + slot;

  double sum = 0, second = 0;
  if (column < p) {
    X += member_offsets[at.member] + column * column_stride;
    const double minus = origin[at.member * p + column];
#pragma unroll 8
    for (i64 r = at.group * shape.height + row; r < n; r += groups * shape.height) {
      const double d = double(X[r * row_stride]) - minus;
      sum += d, second += d * d;
    }
  }
  row_sum[row * width + slot] = sum, row_squares[row * width + slot] = second;
  __syncthreads();
  if (row != 0 || column >= p) return;
  for (int r = 1; r < shape.height; ++r)
    sum += row_sum[r * width + slot], second += row_squares[r * width + slot];
  sums[(at.member * groups + at.group) * p + column] = sum;
  squares[(at.member * groups + at.group) * p + column] = second;
}
