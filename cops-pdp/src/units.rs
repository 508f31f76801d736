//! Quantities as files write them. Each error completes a sentence that starts with the wrong text.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

/// A number with one of `units`, in the smallest whole unit.
pub fn scaled(text: &str, units: &[(&str, f64)]) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let (_, factor) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    let value = (number.parse::<f64>().ok()? * factor).round();
    (value < 1e18).then_some(value as u64)
}

/// A DiffServ code point, 0 to 63.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Dscp(u8);

impl Dscp {
    pub const BEST_EFFORT: Dscp = Dscp(0);

    pub fn new(value: u8) -> Option<Dscp> {
        (value < 64).then_some(Dscp(value))
    }

    /// A TRANSPORT_PRIORITY as a code point. One out of range gets the nearest.
    pub fn nearest(priority: i32) -> Dscp {
        Dscp(priority.clamp(0, 63) as u8)
    }

    pub fn value(self) -> u8 {
        self.0
    }
}

impl FromStr for Dscp {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Dscp, Self::Err> {
        let value = match text.to_ascii_uppercase().as_bytes() {
            b"EF" => Some(46),
            b"BE" | b"DF" => Some(0),
            b"LE" => Some(1),
            [b'C', b'S', class @ b'0'..=b'7'] => Some((class - b'0') * 8),
            [b'A', b'F', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => Some((class - b'0') * 8 + (drop - b'0') * 2),
            [b'0', b'X', digit, ..] if digit.is_ascii_hexdigit() => u8::from_str_radix(&text[2..], 16).ok(),
            _ => text.parse().ok(),
        };
        value.and_then(Dscp::new).ok_or("is not a DSCP: use 0 to 63, EF, AF11 to AF43 or CS0 to CS7")
    }
}

impl fmt::Display for Dscp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Bits a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BitRate(pub u64);

impl BitRate {
    pub const MAX: BitRate = BitRate(1_000_000_000_000);

    pub fn bytes_in(self, time: Duration) -> u64 {
        (self.0 as f64 / 8.0 * time.as_secs_f64()) as u64
    }
}

impl FromStr for BitRate {
    type Err = String;

    fn from_str(text: &str) -> Result<BitRate, String> {
        // A small b means bits, also in `mbps`, which tc takes for bytes.
        let is_bit = |rest: &str| ["bit", "bits", "bit/s", "bits/s"].iter().any(|unit| unit.eq_ignore_ascii_case(rest));
        let (amount, unit) = text.split_at(text.find(['b', 'B']).unwrap_or(text.len()));
        let bits = scaled(amount, &[("", 1.), ("k", 1e3), ("m", 1e6), ("g", 1e9)]);
        let advice = match bits {
            Some(bits @ 1000..=1_000_000_000_000) if is_bit(unit) || ["bps", "b/s"].contains(&unit) => {
                return Ok(BitRate(bits));
            }
            Some(_) if is_bit(unit) => String::new(),
            Some(_) if unit.is_empty() && !amount.ends_with(char::is_alphabetic) => {
                format!("; did you mean `{amount}kbit` or `{amount}mbit`?")
            }
            Some(bits @ 1000..=100_000_000_000) => {
                format!("; did you mean `{}`, or `{}` if these are bytes?", BitRate(bits), BitRate(8 * bits))
            }
            _ => String::new(),
        };
        Err(format!("is not a rate from 1kbit to 1000gbit, such as 512kbit or 9.5mbit{advice}"))
    }
}

impl fmt::Display for BitRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [("gbit", 1_000_000_000), ("mbit", 1_000_000), ("kbit", 1000)];
        let (unit, size) =
            units.into_iter().find(|(_, size)| self.0 > 0 && self.0.is_multiple_of(*size)).unwrap_or(("bit", 1));
        f.pad(&format!("{}{unit}", self.0 / size))
    }
}

/// A part of a link, in millionths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share(pub u64);

impl Share {
    pub const WHOLE: Share = Share(1_000_000);

    pub fn of(self, rate: BitRate) -> BitRate {
        BitRate(rate.0 * self.0 / Share::WHOLE.0)
    }
}

impl FromStr for Share {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Share, Self::Err> {
        let share = scaled(text, &[("%", 1e4)]).filter(|share| (1..=Share::WHOLE.0).contains(share));
        share.map(Share).ok_or("is not a share above 0% and up to 100%")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub Duration);

impl FromStr for Time {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Time, Self::Err> {
        let nanos = scaled(text, &[("ns", 1.), ("us", 1e3), ("µs", 1e3), ("ms", 1e6), ("s", 1e9), ("min", 6e10)]);
        nanos.map(|nanos| Time(Duration::from_nanos(nanos))).ok_or("is not a time such as 20ms or 1.5s")
    }
}

/// The name of a site or a class. It is safe as it stands in SIP, SDP, logs and shell scripts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(std::sync::Arc<str>);

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Name, Self::Err> {
        let fits =
            (1..=63).contains(&text.len()) && text.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_.".contains(&c));
        fits.then(|| Name(text.into())).ok_or("is not a name: use 1 to 63 ASCII letters, digits, `-`, `_` and `.`")
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// A whole number within bounds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Between<const LEAST: u32, const MOST: u32>(pub u32);

impl<const LEAST: u32, const MOST: u32> FromStr for Between<LEAST, MOST> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.parse().ok().filter(|number| (LEAST..=MOST).contains(number));
        number.map(Between).ok_or_else(|| format!("is not a whole number from {LEAST} to {MOST}"))
    }
}

/// An XML Schema boolean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flag(pub bool);

impl FromStr for Flag {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Flag, Self::Err> {
        match text {
            "true" | "1" => Ok(Flag(true)),
            "false" | "0" => Ok(Flag(false)),
            _ => Err("is neither true nor false"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_read_as_tc_and_the_rfcs_write_them() {
        assert_eq!("9.5Mbit".parse(), Ok(BitRate(9_500_000)));
        assert_eq!("512 kbit/s".parse(), Ok(BitRate(512_000)));
        assert_eq!(BitRate(9_500_000).to_string(), "9500kbit");
        for text in ["10mbit", "10 Mbit/s", "10Mbps", "10mbps", "10 Mb/s", "10000 kbps", "10MBit"] {
            assert_eq!(text.parse(), Ok(BitRate(10_000_000)), "{text}");
        }
        assert_eq!(["ef", "46", "0x2e", "0X2E"].map(str::parse), [Ok(Dscp(46)); 4]);
        assert_eq!(["EF", "af41", "CS6", "10"].map(|text| text.parse::<Dscp>().unwrap().0), [46, 34, 48, 10]);
        assert_eq!("2.5%".parse::<Share>().unwrap().of(BitRate(1_000_000)), BitRate(25_000));
        assert_eq!("1.5s".parse(), Ok(Time(Duration::from_millis(1500))));
    }

    #[test]
    fn ambiguous_or_impossible_quantities_are_refused() {
        for text in [
            "",
            "10",
            "10mb",
            "10MBps",
            "10 MB/s",
            "1,500kbit",
            "-1mbit",
            "0kbit",
            "1e3kbit",
            "1.2.3mbit",
            "99999999999999999999gbit",
        ] {
            assert!(text.parse::<BitRate>().is_err(), "{text}");
        }
        for text in ["64", "AF51", "CS8", "-1", "0xb8", "0x", "0x+1"] {
            assert!(text.parse::<Dscp>().is_err(), "{text}");
        }
    }
}
