//! The `sharpcq.*` settings.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::LazyLock;

use datafusion::common::{Result, config_datafusion_err, config_err};
use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::sql::parser::{DFParser, Statement};
use datafusion::sql::sqlparser::ast;
use itertools::Itertools;
use sharpcq_core::count::{Options, PlanKind};
use sharpcq_core::decompose::Limits;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    Auto,
    Structural,
    Hybrid,
    Relational,
}

const STRATEGIES: [(&str, Strategy); 4] = [
    ("auto", Strategy::Auto),
    ("structural", Strategy::Structural),
    ("hybrid", Strategy::Hybrid),
    ("relational", Strategy::Relational),
];

#[derive(Clone, Debug)]
pub struct Settings {
    pub enabled: bool,
    pub strategy: Strategy,
    pub limits: Limits,
    /// The query that each stored view holds the answers of, by the name of its table.
    pub views: BTreeMap<String, String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self { enabled: true, strategy: Strategy::Auto, limits: Limits::DEFAULT, views: BTreeMap::new() }
    }
}

impl Settings {
    pub fn of(options: &ConfigOptions) -> &Self {
        static DEFAULT: LazyLock<Settings> = LazyLock::new(Settings::default);
        options.extensions.get().unwrap_or(&DEFAULT)
    }

    pub fn options(&self) -> Options {
        let kind = match self.strategy {
            Strategy::Auto => PlanKind::Cheapest,
            Strategy::Structural | Strategy::Relational => PlanKind::Structural,
            Strategy::Hybrid => PlanKind::Hybrid,
        };
        Options { kind, limits: self.limits }
    }

    fn declare_view(&mut self, table: &str, query: &str) -> Result<()> {
        if query.trim().is_empty() {
            self.views.remove(table);
            return Ok(());
        }
        match DFParser::parse_sql(query)?.into_iter().exactly_one() {
            Ok(Statement::Statement(statement)) if matches!(*statement, ast::Statement::Query(_)) => {}
            _ => return config_err!("sharpcq.view.{table} must be one SELECT statement, or '' to withdraw the view"),
        }
        self.views.insert(table.into(), query.into());
        Ok(())
    }
}

impl ConfigExtension for Settings {
    const PREFIX: &'static str = "sharpcq";
}

impl ExtensionOptions for Settings {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let invalid = |valid: &str| config_datafusion_err!("sharpcq.{key} cannot be '{value}': it must be {valid}");
        let positive = || value.parse().ok().filter(|&n| n > 0).ok_or_else(|| invalid("a whole number, 1 or more"));
        match key {
            "enabled" => self.enabled = value.to_lowercase().parse().map_err(|_| invalid("true or false"))?,
            "strategy" => {
                let named = STRATEGIES.iter().find(|(name, _)| value.eq_ignore_ascii_case(name));
                self.strategy =
                    named.ok_or_else(|| invalid(&format!("one of {}", STRATEGIES.map(|s| s.0).join(", "))))?.1;
            }
            "max_width" => self.limits.max_width = positive()?,
            "max_degree" => self.limits.max_degree = positive()?,
            _ => match key.strip_prefix("view.") {
                Some(table) => self.declare_view(table, value)?,
                None => {
                    return config_err!(
                        "there is no setting sharpcq.{key}: there are enabled, strategy, max_width, max_degree and view.TABLE"
                    );
                }
            },
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |key: &str, value: &dyn ToString, description| ConfigEntry {
            key: format!("sharpcq.{key}"),
            value: Some(value.to_string()),
            description,
        };
        let strategy = STRATEGIES.iter().find(|(_, own)| *own == self.strategy).map_or("", |(name, _)| name);
        let views = self
            .views
            .iter()
            .map(|(table, query)| entry(&format!("view.{table}"), query, "The query whose answers the table holds"));
        let fixed = [
            entry("enabled", &self.enabled, "Whether aggregates over joins are counted through a decomposition"),
            entry("strategy", &strategy, "The kind of plan: auto, structural, hybrid or relational"),
            entry(
                "max_width",
                &self.limits.max_width,
                "The most atoms that a bag may need; a wider query runs as stock",
            ),
            entry("max_degree", &self.limits.max_degree, "The highest degree at which a variable may be promoted"),
        ];
        fixed.into_iter().chain(views).collect()
    }
}
