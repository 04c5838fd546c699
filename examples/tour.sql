-- A tour of the shell:  sharpcq -f examples/tour.sql

-- A forum of 20,000 users, a few of whom do most of the writing.
CREATE TABLE users AS SELECT value AS id, ['Chile', 'Ghana', 'Norway'][value % 3 + 1] AS country FROM range(20000);
CREATE TABLE posts AS SELECT value AS id, 20000 / (value % 20000 + 2) AS author FROM range(60000);
CREATE TABLE badges AS SELECT value AS id, 20000 / (value * 7 % 20000 + 2) AS owner FROM range(80000);
CREATE TABLE follows AS SELECT value % 5000 AS fan, value * value / 7 % 4999 AS star FROM range(100000);

-- Who reaches whom in four steps? DataFusion alone builds all 800 million paths, and then removes duplicates.
CREATE VIEW reach AS
SELECT COUNT(DISTINCT a.fan, d.star) AS pairs
FROM follows a JOIN follows b ON b.fan = a.star JOIN follows c ON c.fan = b.star JOIN follows d ON d.fan = c.star;

SELECT * FROM reach;

-- The decomposition follows the tree of operators.
EXPLAIN SELECT * FROM reach;

-- A dashboard's report, over a join of more than a billion rows.
SELECT country, COUNT(DISTINCT p.id) AS posts, COUNT(DISTINCT b.id) AS badges, COUNT(*) AS joined_rows
FROM users u LEFT JOIN posts p ON p.author = u.id LEFT JOIN badges b ON b.owner = u.id
GROUP BY country ORDER BY country;

-- These triples have width 3. But each id fixes its user, which leaves a hybrid decomposition of width 1.
CREATE VIEW triples AS
SELECT COUNT(DISTINCT p.id, q.id, b.id) AS triples
FROM posts p JOIN posts q ON q.author = p.author JOIN badges b ON b.owner = p.author;

SELECT * FROM triples;

SELECT strategy, sharp_width, hybrid_width, degree, promoted FROM sharpcq_explain('SELECT * FROM triples');

-- To see how long the stock plans take:  SET sharpcq.enabled = false;
