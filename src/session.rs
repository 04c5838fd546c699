//! Switching the extension on.

use std::sync::Arc;

use datafusion::catalog::TableFunction;
use datafusion::common::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;

use crate::config::Settings;
use crate::planner::{ExplainFunction, ParallelSorts, QuickInputs, SharpPlanner};
use crate::rules;

/// Switches the extension on while a session is built.
pub trait SharpCqBuilderExt {
    /// Adds the `sharpcq.*` settings, `COUNT(DISTINCT a, b)`, `sharpcq_explain`, and the planner.
    ///
    /// The session's own query planner, rules and configuration are kept, so set those first: a later
    /// `with_query_planner`, `with_optimizer_rules` or `with_config` replaces what this adds. A second call does nothing.
    #[must_use]
    fn with_sharpcq(self) -> Self;
}

impl SharpCqBuilderExt for SessionStateBuilder {
    fn with_sharpcq(mut self) -> Self {
        let extensions = &mut self.config().get_or_insert_default().options_mut().extensions;
        if extensions.get::<Settings>().is_none() {
            extensions.insert(Settings::default());
        }
        if self.table_functions().get_or_insert_default().contains_key(ExplainFunction::NAME) {
            return self;
        }
        let planner = SharpPlanner::new(self.query_planner().take());
        let explain = TableFunction::new(ExplainFunction::NAME.into(), Arc::new(ExplainFunction(planner.clone())));
        self.table_functions().get_or_insert_default().insert(ExplainFunction::NAME.into(), Arc::new(explain));
        rules::install(&mut self);
        self.with_physical_optimizer_rule(Arc::new(ParallelSorts))
            .with_physical_optimizer_rule(Arc::new(QuickInputs))
            .with_query_planner(Arc::new(planner))
    }
}

/// Switches the extension on in a session that exists, and declares stored views.
pub trait SharpCqContextExt {
    /// Does to this session what [`with_sharpcq`](SharpCqBuilderExt::with_sharpcq) does to a new one. Its tables,
    /// functions and settings stay, but not its prepared statements, which DataFusion gives no way to carry over.
    /// Returns another handle to the same session.
    fn enable_sharpcq(&self) -> SessionContext;

    /// Declares that `table` holds the answers of `query`, column for column, so that counts may read it instead of
    /// joining. An empty `query` withdraws the declaration. The same as `SET sharpcq.view.<table> = '<query>'`.
    ///
    /// Nothing checks the table's contents: counts are only as current as you keep it.
    ///
    /// # Errors
    ///
    /// If the extension is not on, or `query` is not one SELECT statement.
    fn declare_sharpcq_view(&self, table: &str, query: &str) -> Result<()>;
}

impl SharpCqContextExt for SessionContext {
    fn enable_sharpcq(&self) -> SessionContext {
        let shared = self.state_ref();
        let mut state = shared.write();
        *state = SessionStateBuilder::new_from_existing(state.clone())
            .with_session_id(self.session_id())
            .with_sharpcq()
            .build();
        self.clone()
    }

    fn declare_sharpcq_view(&self, table: &str, query: &str) -> Result<()> {
        self.state_ref().write().config_mut().options_mut().set(&format!("sharpcq.view.{table}"), query)
    }
}
