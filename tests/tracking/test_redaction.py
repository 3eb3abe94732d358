"""What counts as a secret."""

import pytest

from torchtmle.tracking.redaction import redacted, scrubbed


@pytest.mark.parametrize(
    ("text", "masked"),
    [
        ("postgresql+psycopg://ann:hunter2@db:5432/runs", "postgresql+psycopg://***@db:5432/runs"),
        ("https://ann:p@ss/w#rd? 1@host/path", "https://***@host/path"),
        ("https://hunter2@host", "https://***@host"),
        ("https://host/?sig=hunter2&t=abc", "https://host/?sig=***&t=***"),
        ("https://host?hunter2", "https://host?***"),
        ("http://a:b@one?t=c,http://d:e@two", "http://***@one?t=***,http://***@two"),
        ("mssql+pyodbc:///?odbc_connect=UID%3Dann%3BPWD%3Dhunter2", "mssql+pyodbc:///?odbc_connect=***"),
        ("host=db password=hunter2 user=ann", "host=db password=*** user=ann"),
        ("{_target_:my.Model,api_key:'hunter 2'}", "{_target_:my.Model,api_key:'***'}"),
        ("Authorization: Bearer hunter2", "Authorization: Bearer ***"),
    ],
)
def test_secrets_are_masked(text, masked):
    assert redacted(text) == masked


@pytest.mark.parametrize(
    "text", ["sqlite:////home/a@b/why?/mlflow.db", "http://host:5000", "Basic analysis", "top secret: 2", "token == 3"]
)
def test_other_text_stays(text):
    assert redacted(text) == text


def test_a_setting_is_secret_by_its_name_unless_it_is_a_column():
    config = {"learners": [{"api_key": 1234, "max_tokens": 5}], "data": {"where": {"token": "A"}}}
    assert redacted(config) == config | {"learners": [{"api_key": "***", "max_tokens": 5}]}


def test_a_message_loses_even_the_parts_of_a_secret(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_TOKEN", "dapi12345")
    message = "no host 'sword@db'; bad port hunt er2; dapi12345 has expired"
    assert scrubbed(message, "mysql://ann:hunt%20er2@db") == "no host 'sword@db'; bad port ***; *** has expired"
    assert "sword" not in scrubbed(message, {"uri": "mysql://ann:pas@sword@db"})
