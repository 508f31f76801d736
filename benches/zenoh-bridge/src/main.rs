//! Usage: zenoh-bridge [--no-multicast-scouting] [-d DOMAIN] [-l ENDPOINT]... [-e ENDPOINT]...

use zenoh::internal::plugins::PluginsManager;
use zenoh::internal::runtime::RuntimeBuilder;

#[tokio::main]
async fn main() -> zenoh::Result<()> {
    let (mut listen, mut connect, mut domain, mut scouting) = (Vec::new(), Vec::new(), "0".to_owned(), true);
    let mut arguments = std::env::args().skip(1);
    while let Some(flag) = arguments.next() {
        match flag.as_str() {
            "--no-multicast-scouting" => scouting = false,
            "-d" => domain = arguments.next().ok_or("-d needs a domain")?,
            "-l" => listen.extend(arguments.next()),
            "-e" => connect.extend(arguments.next()),
            _ => return Err(format!("unknown flag {flag}").into()),
        }
    }
    let mut config = zenoh::Config::default();
    config.insert_json5("mode", "\"peer\"")?;
    config.insert_json5("scouting/multicast/enabled", &scouting.to_string())?;
    config.insert_json5("listen/endpoints", &format!("{listen:?}"))?;
    config.insert_json5("connect/endpoints", &format!("{connect:?}"))?;
    config.insert_json5("plugins/dds", &format!("{{domain: {domain}}}"))?;
    config.insert_json5("plugins_loading/enabled", "true")?;

    let mut plugins = PluginsManager::static_plugins_only();
    plugins.declare_static_plugin::<zenoh_plugin_dds::DDSPlugin, &str>("dds", true);
    let mut runtime = RuntimeBuilder::new(config).plugins_manager(plugins).build().await?;
    runtime.start().await?;
    std::future::pending().await
}
