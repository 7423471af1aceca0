//! Programs for the JVM.

use super::{BARE, Need, Program};

pub const ANT: Program = Program {
    name: "ant",
    about: "Ant packs and rewrites sources, and captures the output of two JVMs",
    needs: &[Need::Installed(&["ant", "libh2-java"]), Need::JdkSources],
    setup: r#"cp "$JOBS/ant/build.xml" ."#,
    line: "ant",
    masks: &[r"\(1 row, (\d+) ms\)", r"Total time: (.*)"],
};
pub const BUILD: Program = Program {
    name: "build",
    about: "Ant compiles and tests in forked JVMs, while TypeScript compiles",
    needs: &[Need::Installed(&["ant", "libh2-java"]), Need::JdkSources, Need::NodePrograms],
    line: "$JOBS/build/build.sh",
    masks: &[r"Total time: (.*)"],
    ..BARE
};
pub const GROOVY: Program = Program {
    name: "groovy",
    about: "Groovy compiles and runs a script",
    needs: &[Need::Installed(&["groovy"])],
    line: "groovy -e println((1..100000).collect{[id:it]}.groupBy{it.id%97}.size())",
    ..BARE
};
pub const H2: Program = Program {
    name: "h2",
    about: "H2 fills, indexes and joins a table in memory",
    needs: &[Need::Installed(&["libh2-java"])],
    line: "java $JAVA_OPTS -cp /usr/share/java/h2.jar org.h2.tools.RunScript -url jdbc:h2:mem: \
        -script $JOBS/orders.sql -showResults",
    ..BARE
};
pub const JAVAC: Program = Program {
    name: "javac",
    about: "javac compiles a package of the JDK",
    needs: &[Need::JdkSources],
    line: "$JOBS/javac.sh",
    ..BARE
};
pub const LUCENE: Program = Program {
    name: "lucene",
    about: "Lucene indexes and searches sources",
    needs: &[Need::Installed(&["liblucene8-java"]), Need::JdkSources],
    line: "$JOBS/lucene.sh",
    masks: &[r"(\d+) total milliseconds"],
    ..BARE
};
pub const MAVEN: Program = Program {
    name: "maven",
    about: "Maven compiles a project and makes its jar",
    needs: &[Need::Installed(&[
        "junit5",
        "libmaven-compiler-plugin-java",
        "libmaven-jar-plugin-java",
        "libmaven-resources-plugin-java",
        "maven",
    ])],
    setup: r#"cp "$JOBS/maven/pom.xml" ."#,
    line: "mvn --offline --batch-mode -Dmaven.repo.local=/usr/share/maven-repo compile jar:jar",
    masks: &[r"Total time: (.*)", r"Finished at: (.*)"],
};
pub const TOMCAT: Program = Program {
    name: "tomcat",
    about: "Tomcat compiles a page and serves it to 8 clients",
    needs: &[
        Need::Installed(&["apache2-utils", "tomcat10-common"]),
        Need::Unpacked("tomcat10"),
        Need::Unpacked("tomcat10-examples"),
    ],
    line: "$JOBS/tomcat.sh",
    ..BARE
};
pub const ZOOKEEPER: Program = Program {
    name: "zookeeper",
    about: "ZooKeeper takes 2,000 nodes from its own client",
    needs: &[Need::Installed(&["libzookeeper-java"])],
    line: "$JOBS/zookeeper.sh",
    ..BARE
};
pub const ACTIVEMQ: Program = Program {
    name: "activemq",
    about: "ActiveMQ's broker queues and delivers 2,000 messages",
    needs: &[Need::Installed(&["libactivemq-java"])],
    line: "$JOBS/activemq.sh",
    ..BARE
};
pub const JETTY: Program = Program {
    name: "jetty",
    about: "Jetty serves a file to 8 clients",
    needs: &[Need::Installed(&["apache2-utils", "libjetty9-java"])],
    line: "$JOBS/jetty.sh",
    ..BARE
};
pub const DERBY: Program = Program {
    name: "derby",
    about: "Derby fills and joins a table in memory",
    needs: &[Need::Installed(&["derby-tools"])],
    line: "$JOBS/derby.sh",
    ..BARE
};
pub const HSQLDB: Program = Program {
    name: "hsqldb",
    about: "HSQLDB fills and groups a table in memory",
    needs: &[Need::Installed(&["libh2-java", "libhsqldb-java"])],
    line: "$JOBS/hsqldb.sh",
    ..BARE
};
pub const GRADLE: Program = Program {
    name: "gradle",
    about: "Gradle compiles a project and makes its jar",
    needs: &[Need::Installed(&["gradle"])],
    line: "$JOBS/gradle.sh",
    ..BARE
};
pub const JUNIT: Program = Program {
    name: "junit",
    about: "JUnit runs tests in parallel, which ECJ has compiled",
    needs: &[Need::Installed(&["ecj", "junit5"])],
    line: "$JOBS/junit.sh",
    masks: &[r"finished after (\d+) ms"],
    ..BARE
};
pub const CLOJURE: Program = Program {
    name: "clojure",
    about: "Clojure groups records in parallel",
    needs: &[Need::Installed(&["clojure"])],
    line: "java $JAVA_OPTS -cp /usr/share/java/clojure.jar clojure.main $JOBS/records.clj",
    ..BARE
};
pub const RHINO: Program = Program {
    name: "rhino",
    about: "Rhino runs a script that builds and parses JSON",
    needs: &[Need::Installed(&["librhino-java"])],
    line: "java $JAVA_OPTS -jar /usr/share/java/js.jar -e a=[];for(n=0;n<100000;n++)a.push({id:n});print(JSON.parse(JSON.stringify(a)).length)",
    ..BARE
};
pub const SAXON: Program = Program {
    name: "saxon",
    about: "Saxon builds and groups a document",
    needs: &[Need::Installed(&["libsaxonhe-java"])],
    line: "java $JAVA_OPTS -cp /usr/share/java/Saxon-HE.jar net.sf.saxon.Query $JOBS/orders.xq",
    ..BARE
};
pub const SCALA: Program = Program {
    name: "scala",
    about: "Scala compiles and runs a script, with the heap that its launcher sets",
    needs: &[Need::Installed(&["scala"])],
    line: "$JOBS/scala.sh",
    ..BARE
};
pub const JYTHON: Program = Program {
    name: "jython",
    about: "Jython runs a module's own tests",
    needs: &[Need::Installed(&["jython"])],
    line: "jython -Dpython.cachedir.skip=true -m pickletools -t",
    ..BARE
};
