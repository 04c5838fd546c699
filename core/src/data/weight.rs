//! The semirings that answers are summed in.

/// The weight of a set of answers. Sets are united with `add`, and paired with `mul`.
pub trait Weight: Copy + Send + Sync + 'static {
    /// The weight of no answers. No other set has it.
    const ZERO: Self;
    /// The weight of one answer.
    const ONE: Self;
    /// Whether an answer that is added twice changes nothing.
    const IDEMPOTENT: bool = false;
    /// If a weight is nothing but a number of answers, how to read and write that.
    const AS_COUNT: Option<Counting<Self>> = None;

    fn is_zero(self) -> bool;
    fn add(self, other: Self) -> Self;
    fn mul(self, other: Self) -> Self;
    /// The weight of `count` answers.
    fn of(count: usize) -> Self;

    /// The weight without a part of it, if that is known exactly.
    fn minus(self, _part: Self) -> Option<Self> {
        None
    }
}

/// Both keep a count that has saturated so.
pub struct Counting<W> {
    pub read: fn(W) -> WideCount,
    pub write: fn(WideCount) -> W,
}

/// A count that saturates: `u64::MAX` means "at least that". Times zero it is still zero, and exact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Count(pub u64);

/// The same in 128 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WideCount(pub u128);

impl WideCount {
    pub const SATURATED: Self = Self(u128::MAX);
}

impl From<Count> for WideCount {
    #[inline]
    fn from(Count(count): Count) -> Self {
        if count == u64::MAX { Self::SATURATED } else { Self(count.into()) }
    }
}

macro_rules! count {
    ($name:ident, $number:ty) => {
        impl Weight for $name {
            const ZERO: Self = Self(0);
            const ONE: Self = Self(1);
            const AS_COUNT: Option<Counting<Self>> =
                Some(Counting { read: Into::into, write: |own| Self(own.0.min(<$number>::MAX as u128) as $number) });

            #[inline]
            fn is_zero(self) -> bool {
                self.0 == 0
            }

            #[inline]
            fn add(self, other: Self) -> Self {
                Self(self.0.saturating_add(other.0))
            }

            #[inline]
            fn mul(self, other: Self) -> Self {
                Self(self.0.saturating_mul(other.0))
            }

            #[inline]
            fn of(count: usize) -> Self {
                Self(count as $number)
            }

            #[inline]
            fn minus(self, part: Self) -> Option<Self> {
                (self.0 < <$number>::MAX).then(|| Self(self.0 - part.0))
            }
        }
    };
}

count!(Count, u64);
count!(WideCount, u128);

/// A count with the sum of one variable over the answers. The sum is meaningless once the count has saturated.
#[derive(Clone, Copy, Debug)]
#[repr(Rust, packed(8))]
pub struct Total<T> {
    pub count: Count,
    pub sum: T,
}

macro_rules! total {
    ($number:ty, $add:expr, $mul:expr $(, $sub:expr)?) => {
        impl Weight for Total<$number> {
            const ZERO: Self = Self { count: Count::ZERO, sum: 0 as $number };
            const ONE: Self = Self { count: Count::ONE, sum: 0 as $number };

            #[inline]
            fn is_zero(self) -> bool {
                self.count.is_zero()
            }

            #[inline]
            fn add(self, other: Self) -> Self {
                Self { count: self.count.add(other.count), sum: $add(self.sum, other.sum) }
            }

            #[inline]
            fn mul(self, other: Self) -> Self {
                // An infinite sum times no answers must not become NaN.
                if self.is_zero() || other.is_zero() {
                    return Self::ZERO;
                }
                let (left, right) =
                    ($mul(self.sum, other.count.0 as $number), $mul(other.sum, self.count.0 as $number));
                Self { count: self.count.mul(other.count), sum: $add(left, right) }
            }

            #[inline]
            fn of(count: usize) -> Self {
                Self { count: Count::of(count), ..Self::ZERO }
            }

            $(#[inline]
            fn minus(self, part: Self) -> Option<Self> {
                Some(Self { count: self.count.minus(part.count)?, sum: $sub(self.sum, part.sum) })
            })?
        }
    };
}

// Integer sums wrap, as they do in DataFusion.
total!(i64, i64::wrapping_add, i64::wrapping_mul, i64::wrapping_sub);
total!(i128, i128::wrapping_add, i128::wrapping_mul, i128::wrapping_sub);
total!(f64, std::ops::Add::add, std::ops::Mul::mul);

/// The highest rank that one variable takes over the answers. Ranks start at 1.
#[derive(Clone, Copy, Debug)]
pub struct Extreme(pub u32);

impl Weight for Extreme {
    const ZERO: Self = Self(0);
    const ONE: Self = Self(1);
    const IDEMPOTENT: bool = true;

    #[inline]
    fn is_zero(self) -> bool {
        self.0 == 0
    }

    #[inline]
    fn add(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }

    #[inline]
    fn mul(self, other: Self) -> Self {
        if self.is_zero() || other.is_zero() { Self::ZERO } else { self.add(other) }
    }

    #[inline]
    fn of(count: usize) -> Self {
        Self(u32::from(count > 0))
    }
}
