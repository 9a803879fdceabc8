// The types of entries, and the arithmetic of sums. There are no includes, as NVRTC has no headers.

// Each type of entry has the name of its dtype.
typedef signed char int8;
typedef short int16;
typedef int int32;
typedef long long int64;
typedef unsigned char uint8;
typedef unsigned short uint16;
typedef unsigned uint32;
typedef unsigned long long uint64;
typedef float float32;
typedef double float64;

struct float16 {
  uint16 bits;
  __device__ operator float() const {
    const uint32 size = bits & 0x7fffu, bias = size < 0x7c00u ? 112u << 23 : 224u << 23;
    const float value = size < 0x400u ? size / 16777216.0f : __uint_as_float((size << 13) + bias);
    return bits >> 15 ? -value : value;
  }
};

struct bfloat16 {
  uint16 bits;
  __device__ operator float() const { return __uint_as_float(uint32(bits) << 16); }
};

// A number of 48 bits, held as high + low. Most GPUs add floats 32 or 64 times as fast as doubles,
// so the eight additions that two of these take are the cheaper way to keep a sum of floats.
struct alignas(8) Pair {
  float high, low;
  __device__ explicit operator double() const { return double(high) + double(low); }
};

// Knuth's two-sum: a + b, with no rounding.
__device__ inline Pair exact_sum(float a, float b) {
  const float high = a + b, from_b = high - a;
  return {high, (a - (high - from_b)) + (b - from_b)};
}

__device__ inline void operator+=(Pair& total, Pair x) {
  const Pair sum = exact_sum(total.high, x.high);
  total = {sum.high, total.low + (sum.low + x.low)};
}

// The high parts may cancel, so the result is split afresh to keep its low part small.
__device__ inline Pair operator-(Pair x, Pair y) {
  x += {-y.high, -y.low};
  const float high = x.high + x.low;
  return {high, x.low - (high - x.high)};
}

__device__ inline Pair difference(float x, float y) { return exact_sum(x, -y); }
__device__ inline double difference(double x, double y) { return x - y; }

// Multiplying by 1 or -1 is exact. For floats it is also free, as part of the addition that follows.
__device__ inline float with_sign(float x, float sign) { return x * sign; }
__device__ inline Pair with_sign(Pair x, float sign) { return {x.high * sign, x.low * sign}; }
__device__ inline double with_sign(double x, float sign) { return sign < 0 ? -x : x; }

// The product is rounded by itself, and not fused with a later subtraction, so that equal entries
// differ by exactly 0. Only the modes that work in doubles have factors.
__device__ inline double times(double x, double factor) { return __dmul_rn(x, factor); }
__device__ inline Pair times(Pair x, double) { return x; }

// A sum of squares. That of a pair costs two float64 operations: a conversion and a multiply-add.
struct Squares {
  double main;
  float cross;  // about 2^-24 of the whole, so it is left out if it overflows

  __device__ void add(double x) { main += x * x; }
  __device__ void add(Pair x) { add(double(x.high)), cross += x.high * x.low; }
  __device__ double total() const { return main + double(cross - cross == 0 ? 2 * cross : 0); }
};

template <typename T>
constexpr bool fits_in_float = sizeof(T) <= 2;
template <>
constexpr bool fits_in_float<float> = true;

template <bool first, typename First, typename Second>
struct Either {
  typedef First Type;
};
template <typename First, typename Second>
struct Either<false, First, Second> {
  typedef Second Type;
};
