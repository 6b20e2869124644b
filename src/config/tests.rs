use std::{fs, time::Duration};

use secrecy::ExposeSecret;

use super::*;
use crate::model::{kind::Kind, status::Status};

const BASE: &str = r#"
[database]
url = "postgres://app:hunter2@db/shop"
[singapay]
environment = "sandbox"
client_id = "id"
client_secret = "hunter2"
api_key = "key"
"#;

fn parse(text: &str, environment: &[(&str, &str)]) -> Result<Settings, SettingsError> {
    let environment: Vec<_> =
        environment.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    let settings = Settings::parse("test.toml".into(), text, &environment)?;
    settings.singapay.as_ref().and(settings.callback.as_ref()).map_err(Clone::clone)?;
    Ok(settings)
}

#[test]
fn a_mistake_is_named_and_no_secret_is_printed() {
    for (addition, expected) in [
        ("clientsecret = 'hunter2'", "singapay.clientsecret is not a setting"),
        ("proxy = hunter2", "test.toml, line 9"),
        ("proxy = “hunter2”", "curly quotes"),
        ("proxy = 'hunter2'", "singapay.proxy is not a URL"),
        ("allow_http = 'hunter2'", "singapay.allow_http must be a boolean"),
        ("max_in_flight = 0", "singapay.max_in_flight"),
        ("timeout = 15", "singapay.timeout: must be a time with its unit"),
        ("rate_limit = '30'", "singapay.rate_limit: not a rate"),
        ("api_key_file = 'key'", "both set"),
        ("credentials = 'hunter2'", "singapay.credentials must be a list"),
        (
            "[[singapay.credentials]]\naccounts = ['A']",
            "singapay.credentials[0].client_id is missing",
        ),
        (
            "[polling]\ninterval = '4999ms'",
            "polling.interval is 4s 999ms, but Singapay asks for 5s or more",
        ),
        ("[polling]\ninterval = '15M'", "lower case"),
        ("[polling.card]\ninterval = '2s'", "polling.card.interval is 2s"),
        ("[polling.card]\nintervall = '20s'", "polling.card.intervall is not a setting"),
        ("[polling.cards]\ninterval = '20s'", "polling.cards is not a kind"),
        ("[polling]\nrecheck = { pending = ['1h'] }", "polling.recheck.pending"),
        ("[loging]", "loging is not a setting"),
        ("[log]\nlevel = 'loud'", "log.level: must be one of"),
        ("[[source]]\nname = 'a'", "source[0].table is missing"),
        ("[source]\nname = 'a'", "[[source]]"),
        ("[callback]\nurl = 'http://shop.example/'\nsecret = 'hunter2'", "callback.secret must be"),
    ] {
        let error = parse(&format!("{BASE}{addition}"), &[]).err().expect(addition).to_string();
        assert!(error.contains(expected) && !error.contains("hunter2"), "{addition}: {error}");
    }
}

#[test]
fn the_environment_wins_and_keeps_its_text() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "\u{feff}from-file\r\n").unwrap();
    let environment = [
        ("RECONCILER_SINGAPAY__CLIENT_SECRET", "007123"),
        ("RECONCILER_SINGAPAY__API_KEY_FILE", file.path().to_str().unwrap()),
        ("RECONCILER_SINGAPAY__MAX_IN_FLIGHT", "3"),
        ("RECONCILER_POLLING__CARD__RECHECK__SUCCESS", "2h, 1h"),
        ("RECONCILER_PORT", "tcp://service"),
    ];
    let settings = parse(BASE, &environment).unwrap();
    let singapay = settings.singapay.unwrap();
    assert_eq!(singapay.credentials[0].client_secret.expose_secret(), "007123");
    assert_eq!(singapay.credentials[0].api_key.expose_secret(), "from-file");
    assert_eq!(singapay.max_in_flight, 3);
    assert_eq!(
        settings.policies[Kind::Card].recheck[&Status::Success],
        [3600, 7200].map(Duration::from_secs)
    );
}

#[test]
fn a_webhook_goes_only_where_it_safely_can() {
    let source = "[[source]]\nname = 'a'\ntable = 't'\nkey = 'id'\nstatus = 's'\npending = ['p']
        read = { kind = 'k', reference = 'r' }\n[source.webhook]\n";
    for (keys, refusal) in [
        ("url = 'https://shop.example/hook'", None),
        ("url = 'http://shop.example/hook?key=hunter2'", Some("source.webhook.allow_http")),
        ("url = 'https://a:hunter2@shop.example/'", Some("user name")),
        ("url = 'https://a.example'\npayout_url = 'a.example'", Some("payout_url is not a URL")),
        ("url = 'http://a.example'\nsend_to = 'http://127.0.0.1:1'", None),
        ("url = 'https://a.example'\nsend_to = 'http://app'", Some("send_to is plain http")),
        ("url = 'https://a.example'\nsend_to = 'https://app/hook'", Some("only a scheme")),
        ("url = 'https://a.example'\nafter = 10", Some("after: must be a time")),
    ] {
        let error = parse(&format!("{BASE}{source}{keys}"), &[]).err().map(|error| error.0);
        let fits = |error: &str| {
            refusal.is_some_and(|it| error.contains(it)) && !error.contains("hunter2")
        };
        assert!(error.as_deref().map_or(refusal.is_none(), fits), "{keys}: {error:?}");
    }
    let from_environment = [("RECONCILER_SOURCE__0__WEBHOOK__URL", "https://shop.example/hook")];
    assert!(parse(&format!("{BASE}{source}"), &from_environment).is_ok());
}

#[test]
fn the_environment_cannot_lower_the_floor() {
    assert!(parse(BASE, &[("RECONCILER_POLLING__VA__INTERVAL", "1s")]).is_err());
    let settings = parse(BASE, &[("RECONCILER_POLLING__MAX_INTERVAL", "1s")]).unwrap();
    assert_eq!(settings.policies[Kind::Va].pace.cap(false), Duration::from_secs(10));
}

#[test]
fn a_misspelt_variable_or_a_broken_password_is_refused() {
    for (name, value, expected) in [
        ("RECONCILER_SOURCE_0_DRY_RUN", "true", "two underscores"),
        ("RECONCILER_DATABASE__URL", "postgres://app:p@hunter2#1@db/shop", "percent-encode"),
        ("RECONCILER_DATABASE__URL", "postgres://app:p@hunter2/1@db/shop", "percent-encode"),
        ("RECONCILER_DATABASE__URL", "postgres://app:p@hunter2?1@db/shop", "percent-encode"),
    ] {
        let error = parse(BASE, &[(name, value)]).err().expect(value).to_string();
        assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
    }
    assert!(parse(BASE, &[("RECONCILER_HTTP_SERVICE_HOST", "service")]).is_ok());
}

#[test]
fn e_wallet_payouts_are_slower_unless_they_are_told_otherwise() {
    for (polling, seconds) in [
        ("", 120),
        ("interval = '5s'", 120),
        ("interval = '5m'", 300),
        ("ewallet_payout.interval = '5s'", 5),
    ] {
        let settings = parse(&format!("{BASE}[polling]\n{polling}"), &[]).unwrap();
        assert_eq!(
            settings.policies[Kind::EwalletPayout].pace.interval().as_secs(),
            seconds,
            "{polling}"
        );
    }
}

#[test]
fn plain_http_leaves_the_machine_only_when_allowed() {
    let with = |lines: &str| parse(&BASE.replace(r#"environment = "sandbox""#, lines), &[]).is_ok();
    assert!(
        with("base_url = 'http://127.0.0.1:1/'")
            && with("base_url = 'http://gateway'\nallow_http = true")
    );
    assert!(!with("base_url = 'http://gateway'") && !with("base_url = 'http://localhost.example'"));
}

#[test]
fn the_starter_file_states_the_defaults_and_loads_with_every_example_switched_on() {
    assert_eq!(parse(STARTER, &[]).unwrap().policies, parse(BASE, &[]).unwrap().policies);

    let alternatives = ["#base_url", "#client_secret_file"];
    let lines = STARTER.lines().filter(|line| {
        !line.starts_with("# ") && !alternatives.iter().any(|key| line.starts_with(key))
    });
    let everything: Vec<_> = lines.map(|line| line.trim_start_matches('#')).collect();
    assert_eq!(parse(&everything.join("\n"), &[]).unwrap().sources.len(), 1);
}

#[test]
fn every_settings_example_in_the_docs_loads() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages = fs::read_dir(root.join("docs")).unwrap().map(|page| page.unwrap().path());
    let environment = [
        ("DATABASE_URL", "postgres://db/shop"),
        ("RECONCILER_SINGAPAY__ENVIRONMENT", "sandbox"),
        ("RECONCILER_SINGAPAY__CLIENT_ID", "id"),
        ("RECONCILER_SINGAPAY__CLIENT_SECRET", "secret"),
        ("RECONCILER_SINGAPAY__API_KEY", "key"),
    ];
    let mut examples = 0;
    for page in pages.chain([root.join("README.md")]) {
        for block in fs::read_to_string(&page).unwrap().split("```toml\n").skip(1) {
            let example = block.split("```").next().unwrap();
            let environment: Vec<_> = environment
                .into_iter()
                .filter(|(_, value)| *value != "sandbox" || !example.contains("base_url"))
                .collect();
            if let Err(error) = parse(example, &environment) {
                panic!("{}: {error}\n{example}", page.display());
            }
            examples += 1;
        }
    }
    assert!(examples >= 5, "found only {examples} examples");
}
