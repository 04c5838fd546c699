//! Values for `$1`, `?` and `$name`.
//!
//! Each placeholder becomes the call of a constant function that has its name. No value enters the text, and each has
//! its type while the statement is planned, which DataFusion's own placeholders do not.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;

use crate::shell::Tokens;

/// The values of a statement's placeholders, by what follows the `$`. The n-th `?` is `$n`.
#[derive(Clone, Default)]
pub struct Parameters(pub BTreeMap<String, ScalarValue>);

pub struct Bound {
    pub sql: String,
    pub functions: Vec<ScalarUDF>,
}

impl Parameters {
    pub(super) fn bind(&self, sql: &str, tokens: &Tokens) -> Result<Bound> {
        let prepares =
            matches!(tokens.tokens.first(), Some((Token::Word(word), _)) if word.keyword == Keyword::PREPARE);
        let (mut bound, mut copied, mut used, mut marks, mut others) = (String::new(), 0, BTreeSet::new(), 0, 0);
        for (token, bytes) in tokens.tokens.iter().filter(|_| !prepares) {
            let Token::Placeholder(written) = token else { continue };
            *(if written == "?" { &mut marks } else { &mut others }) += 1;
            let name = if written == "?" { marks.to_string() } else { written[1..].to_owned() };
            if marks > 0 && others > 0 {
                return plan_err!("a statement takes either ? or $ placeholders, not both");
            }
            if !self.0.contains_key(&name) {
                return plan_err!("no value was given for the parameter ${name}");
            }
            bound += &format!("{} \"${name}\"() ", &sql[copied..bytes.start]);
            copied = bytes.end;
            used.insert(name);
        }
        if let Some(name) = self.0.keys().find(|name| !used.contains(*name)) {
            return plan_err!("a value was given for ${name}, but the statement has no such parameter");
        }
        let function = |(name, value): (&String, &ScalarValue)| {
            let signature = Signature::nullary(Volatility::Immutable);
            ScalarUDF::from(Parameter { name: format!("${name}"), value: value.clone(), signature })
        };
        Ok(Bound { sql: bound + &sql[copied..], functions: self.0.iter().map(function).collect() })
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Parameter {
    name: String,
    value: ScalarValue,
    signature: Signature,
}

impl ScalarUDFImpl for Parameter {
    fn name(&self) -> &str {
        &self.name
    }

    fn schema_name(&self, _: &[Expr]) -> Result<String> {
        Ok(self.name.clone())
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.value.data_type())
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(ColumnarValue::Scalar(self.value.clone()))
    }
}
