//! The benchmarks of `docs/benchmarks.md`. `cargo bench` runs those in process; `benches/compare` and
//! `benches/authz` those under load.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic)]

mod authz;
mod by_hand;
mod chart;
mod compare;
mod contenders;
mod dpop;
mod in_process;
mod lists;
mod scene;
mod tls_load;

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["compare", rounds, seconds] => compare::run(rounds.parse().unwrap(), seconds.parse().unwrap()),
        ["authz", program, rounds, seconds] => {
            authz::run(program, rounds.parse().unwrap(), seconds.parse().unwrap())
        }
        ["serve", contender, folder, port] => {
            contenders::serve(contender, folder.as_ref(), port.parse().unwrap())
        }
        ["load", folder, port, seconds] => {
            tls_load::run(folder.as_ref(), port.parse().unwrap(), seconds.parse().unwrap())
        }
        ref only => in_process::run(only),
    }
}

/// The median, the least and the most.
fn summary(mut samples: Vec<f64>) -> [f64; 3] {
    samples.sort_by(f64::total_cmp);
    [samples[samples.len() / 2], samples[0], samples[samples.len() - 1]]
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}
