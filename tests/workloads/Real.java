import java.io.StringReader;
import java.io.StringWriter;
import java.nio.file.Files;
import java.nio.file.Path;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.List;
import java.util.Random;
import java.util.stream.Stream;
import javax.tools.ToolProvider;
import javax.xml.transform.Transformer;
import javax.xml.transform.TransformerFactory;
import javax.xml.transform.stream.StreamResult;
import javax.xml.transform.stream.StreamSource;

/** Drives programs that we did not write: {@code Real h2}, {@code Real xalan} or {@code Real javac SOURCES}. */
public final class Real {
    private static final int ROWS = 250_000;
    private static final String STYLESHEET = """
        <xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
          <xsl:template match="/"><html><xsl:for-each select="orders/order">
            <xsl:sort select="customer"/>
            <p id="{@id}"><xsl:value-of select="concat(customer, ': ', sum(item/@price))"/></p>
          </xsl:for-each></html></xsl:template>
        </xsl:stylesheet>""";

    private Real() {}

    /** Fills an in-memory table, then updates rows at random and runs range queries. */
    private static long h2(int units) throws Exception {
        try (Connection db = DriverManager.getConnection("jdbc:h2:mem:");
                Statement statement = db.createStatement()) {
            statement.execute("create table orders(id int primary key, price int, note varchar)");
            statement.execute("insert into orders select x, mod(x, 997), repeat(x, 30) from system_range(1, " + ROWS + ")");
            PreparedStatement update = db.prepareStatement("update orders set price = price + 1, note = repeat(?, 30) where id = ?");
            PreparedStatement query = db.prepareStatement("select sum(price), max(upper(note)) from orders where id between ?1 and ?1 + 500");
            Random random = new Random(1);
            long checksum = 0;
            for (int n = 0; n < units * 1000; n++) {
                update.setInt(1, n);
                update.setInt(2, 1 + random.nextInt(ROWS));
                update.execute();
                if (n % 50 == 0) {
                    query.setInt(1, random.nextInt(ROWS));
                    try (ResultSet result = query.executeQuery()) {
                        result.next();
                        checksum += result.getLong(1);
                    }
                }
            }
            return checksum;
        }
    }

    /** Sorts and sums a large document, once a unit. */
    private static long xalan(int units) throws Exception {
        Random random = new Random(1);
        StringBuilder orders = new StringBuilder("<orders>");
        for (int id = 0; id < 40_000; id++) {
            orders.append("<order id='").append(id).append("'><customer>c").append(random.nextInt()).append("</customer>");
            for (int item = 0; item < 8; item++) orders.append("<item price='").append(random.nextInt(100)).append("'/>");
            orders.append("</order>");
        }
        String document = orders.append("</orders>").toString();
        TransformerFactory factory = TransformerFactory.newInstance("org.apache.xalan.processor.TransformerFactoryImpl", null);
        Transformer transformer = factory.newTransformer(new StreamSource(new StringReader(STYLESHEET)));
        long checksum = 0;
        for (int n = 0; n < units; n++) {
            StringWriter page = new StringWriter();
            transformer.transform(new StreamSource(new StringReader(document)), new StreamResult(page));
            checksum += page.toString().hashCode();
        }
        return checksum;
    }

    /** Compiles the JDK's own java.util.concurrent, once a unit. */
    private static long javac(Path sources, int units) throws Exception {
        Path classes = sources.resolveSibling("classes-" + ProcessHandle.current().pid());
        List<String> arguments = new ArrayList<>(
            List.of("--patch-module", "java.base=" + sources, "-proc:none", "-nowarn", "-d", classes.toString()));
        try (Stream<Path> files = Files.walk(sources)) {
            files.map(Path::toString).filter(name -> name.endsWith(".java")).sorted().forEach(arguments::add);
        }
        for (int n = 0; n < units; n++) {
            if (ToolProvider.getSystemJavaCompiler().run(null, null, null, arguments.toArray(String[]::new)) != 0) System.exit(1);
        }
        try (Stream<Path> files = Files.walk(classes)) {
            return files.filter(Files::isRegularFile).mapToLong(file -> file.toFile().length()).sum();
        }
    }

    public static void main(String[] arguments) throws Exception {
        Protocol.serve("ready", (liveMib, units) -> switch (arguments[0]) {
            case "h2" -> h2(units);
            case "xalan" -> xalan(units);
            default -> javac(Path.of(arguments[1]), units);
        });
    }
}
