//! Limits on connections, so that no user can use up the agent.

use std::collections::HashMap;
use std::time::Instant;

/// Open connections, in all and for a user other than root. Root has the rest.
pub const MOST_CONNECTIONS: u32 = 4096;
const MOST_FOR_USERS: u32 = 3072;
const MOST_FOR_ONE_USER: u32 = 256;
/// New connections that one user may make at once, and then each second.
const BURST: f64 = 512.0;
const PER_SECOND: f64 = 100.0;

#[derive(Clone, Copy)]
struct User {
    open: u32,
    tokens: f64,
    at: Instant,
}

impl User {
    fn tokens_at(&self, now: Instant) -> f64 {
        (self.tokens + now.duration_since(self.at).as_secs_f64() * PER_SECOND).min(BURST)
    }
}

#[derive(Default)]
pub struct Admission {
    users: HashMap<u32, User>,
    pub open: u32,
    pub refused: u64,
}

impl Admission {
    /// Counts a new connection, or says which limit it passes.
    pub fn admit(&mut self, uid: u32, now: Instant) -> Result<(), String> {
        let user = self.users.entry(uid).or_insert(User { open: 0, tokens: BURST, at: now });
        (user.tokens, user.at) = (user.tokens_at(now), now);
        let most = if uid == 0 { MOST_CONNECTIONS } else { MOST_FOR_USERS };
        let verdict = if self.open >= most {
            Err(format!("it has {most} connections, its limit"))
        } else if uid != 0 && user.open >= MOST_FOR_ONE_USER {
            Err(format!("a user may have {MOST_FOR_ONE_USER} connections"))
        } else if uid != 0 && user.tokens < 1.0 {
            Err(format!("a user may connect {PER_SECOND} times a second"))
        } else {
            (user.open, user.tokens, self.open) =
                (user.open + 1, (user.tokens - 1.0).max(0.0), self.open + 1);
            Ok(())
        };
        self.refused += u64::from(verdict.is_err());
        verdict
    }

    /// Charges a user for a request that costs as much as this many connections.
    pub fn charge(&mut self, uid: u32, connections: u32) {
        self.users.entry(uid).and_modify(|user| user.tokens -= f64::from(connections));
    }

    pub fn leave(&mut self, uid: u32, now: Instant) {
        self.open -= 1;
        self.users.entry(uid).and_modify(|user| user.open -= 1);
        self.users.retain(|_, user| user.open > 0 || user.tokens_at(now) < BURST);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn one_users_limits_leave_others_and_root_alone() {
        let (mut admission, now) = (Admission::default(), Instant::now());
        assert_eq!((0..1000).filter(|_| admission.admit(7, now).is_ok()).count(), 256);
        assert!(admission.admit(8, now).is_ok());
        assert_eq!((0..1000).filter(|_| admission.admit(0, now).is_ok()).count(), 1000);
    }

    #[test]
    fn the_rate_holds_when_each_connection_is_closed() {
        let (mut admission, now) = (Admission::default(), Instant::now());
        let mut churn = |at| {
            (0..1000)
                .filter(|_| admission.admit(7, at).map(|()| admission.leave(7, at)).is_ok())
                .count()
        };
        assert_eq!([churn(now), churn(now + Duration::from_secs(1))], [512, 100]);
    }
}
