//! A transformation for `<plugin>`. It passes a sample only when a field has moved by at least some step.
//!
//! ```xml
//! <export topic="pressure"><plugin program="plugin" argument="bar 0.5"/></export>
//! ```
//!
//! `docs/content.md` describes the interface, which any language can speak.

use std::collections::HashMap;

use anyhow::{Context, Result};
use serde_json::{Value, json};

fn main() -> Result<()> {
    let mut messages = std::io::stdin().lines().map(|line| Ok::<Value, anyhow::Error>(serde_json::from_str(&line?)?));
    let greeting = messages.next().context("there is no greeting")??;
    let (field, step) =
        greeting["argument"].as_str().and_then(|text| text.split_once(' ')).context("give FIELD STEP")?;
    let (step, mut passed) = (step.parse::<f64>()?, HashMap::<String, f64>::new());
    println!("{}", json!({"interface": 1}));

    for message in messages {
        let message = message?;
        let (topic, sample) = (message["topic"].to_string(), &message["sample"]);
        let answer = match (sample[field].as_f64(), passed.get(&topic)) {
            (None, _) => json!({"error": format!("{field} is not a number")}),
            (Some(value), Some(last)) if (value - last).abs() < step => json!({"sample": null}),
            (Some(value), _) => {
                passed.insert(topic, value);
                json!({"sample": sample})
            }
        };
        println!("{answer}");
    }
    Ok(())
}
