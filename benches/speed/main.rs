//! The benchmarks of `docs/benchmarks.md`. The scripts in `benches` build and run them.

mod authz;
mod by_hand;
mod chart;
mod compare;
mod contenders;
mod decisions;
mod dpop;
mod in_process;
mod lists;
mod mcp;
mod reload;
mod scene;
mod server;
mod tls_load;

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["compare", rounds, seconds, service, ref baseline @ ..] => compare::run(
            service,
            baseline.first().copied(),
            rounds.parse().unwrap(),
            seconds.parse().unwrap(),
        ),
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
